import { type Command, Option } from 'commander'
import { apiOptions } from '../api-flags.ts'
import { duration, wholeNumber } from '../arguments.ts'
import { addControlCommands } from '../devnet/commands.ts'
import { LINE_CHOICES, parseLine } from '../devnet/lines.ts'
import type { DevnetFlags } from '../devnet/run.ts'
import { examples } from '../examples.ts'
import { type Commands, invocationOf } from '../invocation.ts'
import { becomeService } from '../service.ts'

export const devnetCommands: Commands = (program) => {
  program
    .command('demo')
    .description('store a file on 10 peers, stop 3 of them, and read it back')
    .argument('[file]', '(default: the README)')
    .addHelpText('after', examples({ demo: '', 'demo holiday.mp4': 'with a file of your own' }))
    .action(async (file: string | undefined, _options: object, command: Command) => {
      const invocation = invocationOf(command)
      await (await import('../demo.ts')).runDemo(invocation, file)
    })

  const devnet = program
    .command('devnet')
    .description('run a whole network on this machine until it is interrupted; it resumes from the folder')
    .option('--peers <count>', '(default: 10)', wholeNumber(1))
    .option('--committee <count>', 'how many of them have stake (default: 10)', wholeNumber(1))
    .option('--shards <count>', '(default: 10)', wholeNumber(4))
    .addOption(new Option('--transport <name>', '(default: tcp)').choices(['tcp', 'quic', 'memory']))
    .option(
      '--processes [count]',
      'spread the peers over processes; without a count, one each',
      wholeNumber(1),
    )
    .option('--epoch <duration>', 'the length of an epoch (default: 1d)', duration)
    .option('--seed <seed>', "fixes the peers' identities, and the order of churn")
    .option('--churn <duration>', 'stop or restart one peer this often', duration)
    .option('--line <line>', `put every peer behind a slow line: ${LINE_CHOICES}`, parseLine)
    .addHelpText(
      'after',
      examples({
        devnet: '10 peers, with an open publisher on peer 0',
        'devnet --peers 50 --epoch 10m': '',
        'devnet --peers 300 --transport memory --churn 5s --seed 1': '',
        'devnet --line cable': 'every peer as slow as a home on cable',
        'devnet --processes': 'one process for each peer',
      }),
    )
    .action(async (flags: DevnetFlags, command: Command) => {
      const invocation = invocationOf(command)
      becomeService()
      await (await import('../devnet/run.ts')).runDevnet(invocation, flags)
    })
  for (const option of apiOptions()) devnet.addOption(option)
  addControlCommands(devnet)
}
