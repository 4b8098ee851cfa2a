import { readFile, writeFile } from 'node:fs/promises'
import { text as readText } from 'node:stream/consumers'
import type { Command } from 'commander'
import { ensure, HoldfastError, toError } from '../../base/errors.ts'
import { sleep } from '../../base/signals.ts'
import type { HandoverStatus } from '../../peer/handover.ts'
import { ApiClient } from '../api-client.ts'
import { examples } from '../examples.ts'
import { type Commands, type Invocation, invocationOf } from '../invocation.ts'
import { describeHandover, sizeOrNone } from '../upkeep-text.ts'
import { formatTable } from '../text.ts'

const POLL_MS = 500

export const upkeepCommands: Commands = (program) => {
  program
    .command('doctor')
    .description('check this peer, and say what to do about anything wrong')
    .addHelpText('after', examples({ doctor: 'exits with 1 if there is a problem' }))
    .action(async (_options: object, command: Command) => {
      const invocation = invocationOf(command)
      const findings = await (await import('../doctor.ts')).examine(invocation)
      invocation.print(
        findings,
        formatTable(findings.map(({ verdict, check, detail }) => [verdict, check, detail])),
      )
      if (findings.some(({ verdict }) => verdict === 'problem')) process.exitCode = 1
    })

  program
    .command('leave')
    .description('hand everything over to other peers, and take the stake back')
    .option('--no-wait', 'return at once; the peer goes on by itself')
    .option('--cancel', 'stay after all')
    .addHelpText('after', examples({ leave: 'shows progress until nothing is held', 'leave --cancel': '' }))
    .action(({ wait, cancel }: { wait: boolean; cancel?: true }, command: Command) =>
      handOver(invocationOf(command), wait, cancel ? 'DELETE' : 'POST', 'leave'),
    )

  program
    .command('capacity')
    .description("change a running peer's capacity; what no longer fits is handed over first")
    .argument('<size>', 'like 100GB, or none', sizeOrNone)
    .option('--no-wait', 'return at once; the peer goes on by itself')
    .addHelpText('after', examples({ 'capacity 50GB': '', 'capacity none': 'no limit but the disk' }))
    .action((bytes: number, { wait }: { wait: boolean }, command: Command) =>
      handOver(invocationOf(command), wait, 'PUT', 'capacity', { bytes: bytes < Infinity ? bytes : null }),
    )

  const identity = program
    .command('identity')
    .description("back up or restore the key to a peer's id and credits")
  identity
    .command('export')
    .description('print the secret key')
    .option('-o, --output <path>', 'write it to a new file that only you can read')
    .addHelpText('after', examples({ 'identity export -o backup.key': '' }))
    .action(exportIdentity)
  identity
    .command('import')
    .description('give a new folder an exported key; never run two peers with one key')
    .argument('<path>', 'the file, or - for standard input')
    .addHelpText('after', examples({ 'identity import backup.key': 'then `holdfast start --join INVITE`' }))
    .action(async (path: string, _options: object, command: Command) => {
      const invocation = invocationOf(command)
      const text = await (path === '-' ? readText(process.stdin) : readFile(path, 'utf8')).catch(
        failingAt(path),
      )
      const { publicKey } = await (
        await import('../../peer/identity.ts')
      ).importIdentity(invocation.dir, text)
      const id = (await import('../../net/peer-ids.ts')).peerIdOf(publicKey).toString()
      invocation.print({ id }, `${invocation.dir} is now peer ${id}.`)
    })
}

async function handOver(
  invocation: Invocation,
  waits: boolean,
  method: string,
  route: string,
  fields?: object,
): Promise<void> {
  const api = await ApiClient.connect(invocation)
  let status = await api.call<HandoverStatus>(method, `/v1/peer/${route}`, { fields })
  for (let shown = ''; waits && ['leaving', 'shrinking'].includes(status.state);) {
    const line = invocation.json ? JSON.stringify(status) : describeHandover(status)
    if (line !== shown) console.error((shown = line))
    await sleep(POLL_MS, invocation.signal)
    status = await api.call<HandoverStatus>('GET', '/v1/peer/handover')
  }
  invocation.print(status, describeHandover(status))
}

async function exportIdentity({ output }: { output?: string }, command: Command): Promise<void> {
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

function failingAt(path: string): (cause: unknown) => never {
  return (cause) => {
    throw new HoldfastError('INVALID_INPUT', `Cannot use ${path}: ${toError(cause).message}`, { cause })
  }
}
