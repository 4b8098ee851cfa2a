import { equalBytes } from '../../base/bytes.ts'
import type { Voters } from '../../consensus/voters.ts'
import { Ticket } from '../../generated/consensus.ts'
import { getMempool, submit } from '../protocol.ts'
import type { LogSource } from '../source.ts'
import type { Mempool, Pending } from './mempool.ts'

const TIMEOUT_MS = 2000

/**
 * Passes on what waits too long. A slow chain must not be drowned in copies, so a member is first
 * asked what it has, and gets one delivery at a time.
 */
export class Forwarder {
  readonly #source: LogSource
  readonly #mempool: Mempool
  readonly #busy = new Set<number>()

  constructor(source: LogSource, mempool: Mempool) {
    this.#source = source
    this.#mempool = mempool
  }

  /** The proposer gets all that it lacks. The others need only the oldest bundle, to turn against it. */
  forward(voters: Voters, proposer: number): void {
    const { network, tasks } = this.#source.context
    const { now, tickets: allTickets } = this.#mempool
    const ready = this.#mempool.ready()
    const self = voters.indexOf(network.self)
    for (const member of voters.indexes) {
      if (member === self || this.#busy.has(member)) continue
      const key = voters.keyOf(member)
      const isProposer = member === proposer
      const isOverdue = ({ waiting }: Pending<unknown>): boolean => waiting.shouldTell(key, isProposer, now)
      const bundles = isProposer
        ? ready.filter((pending) => isOverdue(pending) || !pending.sentTo.has(member))
        : ready.slice(0, 1).filter(isOverdue)
      const tickets = isProposer ? [...allTickets.values()].filter(isOverdue) : []
      if (bundles.length + tickets.length === 0) continue

      for (const { sentTo } of bundles) sentTo.add(member)
      const tellings = [...bundles, ...tickets].map(({ waiting }) => waiting.telling(key, now))
      const deliver = async (signal: AbortSignal): Promise<void> => {
        const options = { signal, timeoutMs: TIMEOUT_MS }
        const held = await network.call(key, getMempool, this.#source.place(0), options)
        const lacking = bundles
          .map(({ item }) => item)
          .filter(
            ({ stream, firstNonce }) =>
              firstNonce >= this.#mempool.nextNonce(stream) &&
              !held.bundles.some((its) => its.firstNonce === firstNonce && equalBytes(its.stream, stream)),
          )
        if (lacking.length + tickets.length === 0) return
        const submission = {
          log: this.#source.id,
          epoch: voters.epoch,
          bundles: lacking,
          tickets: tickets.map(({ item }) => Ticket.encode(item)),
          sentTo: [proposer],
          forwarded: true,
        }
        await network.call(key, submit, submission, options)
      }
      this.#busy.add(member)
      tasks.spawn('forwarding', (signal) =>
        // Whatever the answer: a censor must not escape by refusing to be told.
        deliver(signal).finally(() => {
          this.#busy.delete(member)
          for (const told of tellings) told(this.#mempool.now)
        }),
      )
    }
  }
}
