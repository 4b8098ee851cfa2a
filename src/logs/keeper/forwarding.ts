import type { Voters } from '../../consensus/voters.ts'
import { Ticket } from '../../generated/consensus.ts'
import { submit } from '../protocol.ts'
import type { LogSource } from '../source.ts'
import type { Mempool, Pending } from './mempool.ts'

const TIMEOUT_MS = 1000

/** Gives the proposer what it lacks or has left waiting, and everyone the bundles that still wait after that. */
export function forwardOverdue(source: LogSource, mempool: Mempool, voters: Voters, proposer: number): void {
  const { network, tasks } = source.context
  const { now } = mempool
  const ready = mempool.ready()
  for (const member of voters.indexes) {
    const key = voters.keyOf(member)
    const isProposer = member === proposer
    if (member === voters.indexOf(network.self)) continue
    const isOverdue = ({ waiting }: Pending<unknown>): boolean => waiting.shouldTell(key, isProposer, now)
    const bundles = ready.filter(
      (pending) => isOverdue(pending) || (isProposer && !pending.sentTo.has(member)),
    )
    const tickets = isProposer ? [...mempool.tickets.values()].filter(isOverdue) : []
    if (bundles.length + tickets.length === 0) continue

    for (const { sentTo } of bundles) sentTo.add(member)
    const tellings = [...bundles, ...tickets].map(({ waiting }) => waiting.telling(key, now))
    const submission = {
      log: source.id,
      epoch: voters.epoch,
      bundles: bundles.map(({ item }) => item),
      tickets: tickets.map(({ item }) => Ticket.encode(item)),
      sentTo: [proposer],
      forwarded: true,
    }
    tasks.spawn('forwarding', (signal) =>
      // Whatever the answer: a censor must not escape by refusing to be told.
      network.call(key, submit, submission, { signal, timeoutMs: TIMEOUT_MS }).finally(() => {
        for (const told of tellings) told(mempool.now)
      }),
    )
  }
}
