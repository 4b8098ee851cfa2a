import { join } from 'node:path'
import { type Command, InvalidArgumentError, Option } from 'commander'
import { range, sum } from '../../base/lists.ts'
import { MISBEHAVIOURS } from '../../devnet/faults/fault.ts'
import type { Summary } from '../../devnet/fleet.ts'
import type { LineSpec } from '../../devnet/line/spec.ts'
import { ApiClient } from '../api-client.ts'
import { byteSize, wholeNumber } from '../arguments.ts'
import { examples } from '../examples.ts'
import { invocationOf } from '../invocation.ts'
import { formatLines, LINE_CHOICES, parseLine } from './lines.ts'
import { formatSummary } from './summary.ts'

type Result = Summary & { added?: number; damaged?: number[] }

/** The commands that act on a devnet while it runs. */
export function addControlCommands(devnet: Command): void {
  const add = (name: string, description: string, example = ''): Command =>
    devnet
      .command(name)
      .description(description)
      .addHelpText('after', examples({ [`devnet ${name} ${example}`.trim()]: '' }))
  const plain = (name: string, description: string, example?: string): Command =>
    add(name, description, example).action((fields: object, command: Command) => order(command, fields))
  const onPeers = (name: string, description: string, example: string): Command =>
    add(name, description, example)
      .argument('<peers>', 'indexes, like 3 or 1,4-7', indexes)
      .action((peers: number[], options: object, command: Command) => order(command, { peers, ...options }))

  plain('status', 'show the running devnet')
  plain('add', 'add a peer', '--stake 1000')
    .option('--stake <credits>', 'earns it shards from the next epoch on', wholeNumber(0))
    .option('--capacity <size>', 'like 100MB', byteSize)
  onPeers('stop', 'stop peers', '1-3')
  onPeers('start', 'start stopped or killed peers again', '1-3')
  onPeers('wipe', 'restart peers with their identities and no data', '4')
  onPeers('corrupt', 'make peers misbehave', '2 --as silent').addOption(
    new Option('--as <behaviour>', 'honest ends it').choices(MISBEHAVIOURS).default('corrupt'),
  )
  onPeers('damage', "harm pieces on peers' disks", '5 --fraction 0.5')
    .option('--fraction <share>', 'of its pieces, from 0 to 1 (default: 0.1)', Number)
    .addOption(new Option('--how <harm>', '(default: flip)').choices(['flip', 'delete']))
  add('partition', 'let peers reach only their own group; the rest form one more', '0-2 3,4')
    .argument('<groups...>', 'each like 1,4-7', (text: string, earlier?: number[][]) => [
      ...(earlier ?? []),
      indexes(text),
    ])
    .action((groups: number[][], _options: object, command: Command) => order(command, { groups }))
  plain('heal', 'end a partition')
  add('line', 'put peers behind slow lines, one each', '0 cable')
    .argument('<peers>', 'indexes, like 3 or 1,4-7', indexes)
    .argument('<line>', LINE_CHOICES, parseLine)
    .action((peers: number[], line: LineSpec, _options: object, command: Command) =>
      order(command, { peers, line }),
    )
  plain('next-epoch', 'end the epoch now: challenge, new committee, handover')
  plain('settle', 'scrub, sync and repair on every peer until nothing is left to do')
}

async function order(command: Command, fields: object): Promise<void> {
  const invocation = invocationOf(command)
  const { dir, signal } = invocation
  const absence = `No devnet runs in ${dir}; start one with \`holdfast devnet\`, or give another --dir`
  const control = await ApiClient.toFirstOf([join(dir, 'control')], signal, absence)
  const name = command.name()
  const result = await (name === 'status'
    ? control.call<Result>('GET', '/status')
    : control.call<Result>('POST', `/${name}`, { fields }))
  const { added, damaged, stopped, misbehaving } = result
  const lines = [
    added !== undefined && `Added peer ${added}.`,
    damaged !== undefined && `Harmed ${sum(damaged)} pieces.`,
    formatSummary(result),
    stopped.length > 0 && `Stopped: ${stopped.join(', ')}`,
    misbehaving.length > 0 &&
      `Misbehaving: ${misbehaving.map(({ index, behaviour }) => `${index} (${behaviour})`).join(', ')}`,
    ...formatLines(result.lines),
  ]
  invocation.print(result, lines.filter(Boolean).join('\n'))
}

function indexes(text: string): number[] {
  return text.split(',').flatMap((part) => {
    const [, first, last = first] = /^\s*(\d{1,4})\s*(?:-\s*(\d{1,4})\s*)?$/.exec(part) ?? []
    if (first === undefined || Number(last) < Number(first))
      throw new InvalidArgumentError('Give indexes like 3 or 1,4-7.')
    return range(Number(last) + 1).slice(Number(first))
  })
}
