import type { Command } from 'commander'
import { sleep } from '../../base/signals.ts'
import type { HandoverStatus } from '../../peer/handover.ts'
import { ApiClient } from '../api-client.ts'
import { sizeOrNone } from '../arguments.ts'
import { examples } from '../examples.ts'
import { describeHandover } from '../handover-text.ts'
import { type Commands, type Invocation, invocationOf } from '../invocation.ts'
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
