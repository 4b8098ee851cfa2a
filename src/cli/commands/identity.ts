import { readFile, writeFile } from 'node:fs/promises'
import { text as readText } from 'node:stream/consumers'
import type { Command } from 'commander'
import { ensure, HoldfastError, toError } from '../../base/errors.ts'
import { examples } from '../examples.ts'
import { type Commands, invocationOf } from '../invocation.ts'
import { standardInput } from '../standard-input.ts'

export const identityCommands: Commands = (program) => {
  const identity = program
    .command('identity')
    .description("back up or restore the key to a peer's id and credits")
  identity
    .command('export')
    .description('print the secret key')
    .option('-o, --output <path>', 'write it to a new file that only you can read')
    .addHelpText('after', examples({ 'identity export -o backup.key': '' }))
    .action(exportTo)
  identity
    .command('import')
    .description('give a new folder an exported key; never run two peers with one key')
    .argument('<path>', 'the file, or - for standard input')
    .addHelpText('after', examples({ 'identity import backup.key': 'then `holdfast start --join INVITE`' }))
    .action(importFrom)
}

async function exportTo({ output }: { output?: string }, command: Command): Promise<void> {
  const invocation = invocationOf(command)
  const { formatIdentity, readIdentity } = await import('../../peer/identity.ts')
  const keys = await readIdentity(invocation.dir)
  ensure(
    keys !== undefined,
    'INVALID_DIR',
    `${invocation.dir} has no identity; give a peer's folder with --dir`,
  )
  const identity = formatIdentity(keys)
  if (output === undefined) {
    invocation.print({ identity }, identity)
    return
  }
  await writeFile(output, `${identity}\n`, { flag: 'wx', mode: 0o600, flush: true }).catch(failingAt(output))
  invocation.print({ path: output }, '')
}

async function importFrom(path: string, _options: object, command: Command): Promise<void> {
  const invocation = invocationOf(command)
  const { importIdentity } = await import('../../peer/identity.ts')
  const { peerIdOf } = await import('../../net/peer-ids.ts')
  const text = await (path === '-' ? readText(standardInput()) : readFile(path, 'utf8')).catch(
    failingAt(path),
  )
  const id = peerIdOf((await importIdentity(invocation.dir, text)).publicKey).toString()
  invocation.print({ id }, `${invocation.dir} is now peer ${id}.`)
}

function failingAt(path: string): (cause: unknown) => never {
  return (cause) => {
    throw new HoldfastError('INVALID_INPUT', `Cannot use ${path}: ${toError(cause).message}`, { cause })
  }
}
