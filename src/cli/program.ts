import { readFileSync } from 'node:fs'
import { Command, Option } from 'commander'
import { ALL_COMMANDS } from './commands/all.ts'
import { applySettings } from './config.ts'
import { examples } from './examples.ts'

const { version } = JSON.parse(readFileSync(new URL('../../package.json', import.meta.url), 'utf8')) as {
  version: string
}

/** Commands import libp2p only when they run, so that help and offline commands start quickly. */
export function buildProgram(): Command {
  const program = new Command('holdfast')
    .description('Peer-to-peer storage on machines that nobody has to trust.')
    .version(version)
    .addOption(new Option('--dir <dir>', 'the folder of the peer or devnet').env('HOLDFAST_DIR'))
    .addOption(
      new Option('--config <file>', 'settings (default: config.json in the folder)').env('HOLDFAST_CONFIG'),
    )
    .option('--json', 'print results as JSON')
    .configureHelp({ showGlobalOptions: true })
    .addHelpText(
      'after',
      examples({
        devnet: 'run a network on this machine; then, in another terminal:',
        'put photos/': 'store a file or folder, and print its id',
        'get ID -o copy': 'read it back',
        'status ID': 'see how safe it is',
      }),
    )
    .hook('preAction', applySettings)
    .exitOverride()
  for (const addCommands of ALL_COMMANDS) addCommands(program)
  return program
}
