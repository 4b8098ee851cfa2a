import { equalBytes } from '../base/bytes.ts'
import { hasCode } from '../base/errors.ts'
import { encodeBody, Room } from './chain/blocks.ts'
import type { Mempool } from './mempool.ts'
import type { Parts } from './parts.ts'
import { forward } from './protocol.ts'

/** Whether `forwardOverdue` may yet have something to tell. */
export function mayFallOverdue(
  { network }: Parts,
  mempool: Mempool,
  proposer: Uint8Array | undefined,
): boolean {
  if (mempool.transactions.size > 0) return true
  if (proposer === undefined || equalBytes(proposer, network.self)) return false
  return [...mempool.tickets.values()].some(({ waiting }) => !waiting.hasTold(proposer))
}

/** Tells other members what has waited too long, after which a proposer has no excuse. */
export function forwardOverdue(
  { chain, network, tasks }: Parts,
  mempool: Mempool,
  proposer: Uint8Array,
): void {
  const { now } = mempool
  for (const { key } of chain.committee.members) {
    if (equalBytes(key, network.self) || network.dialer.seemsDown(key)) continue
    const isProposer = equalBytes(key, proposer)
    const room = new Room()
    // Tickets wait for the next block that work brings, so only its proposer needs them.
    const tickets = [...mempool.tickets.values()].filter(
      ({ waiting }) => isProposer && !waiting.hasTold(key) && waiting.shouldTell(key, true, now),
    )
    const transactions = [...mempool.transactions.values()].filter(
      ({ item, waiting }) => waiting.shouldTell(key, isProposer, now) && room.take(item),
    )
    const settlers = [...tickets, ...transactions].map(({ waiting }) => waiting.telling(key, now))
    if (settlers.length === 0) continue

    const body = encodeBody({
      tickets: tickets.map(({ item }) => item),
      transactions: transactions.map(({ item }) => item),
    })
    tasks.spawn('forwarding', async (signal) => {
      const failure: unknown = await network
        .call(key, forward, body, { signal })
        .catch((error: unknown) => error)
      // A proposer gains nothing by refusing or by not answering.
      for (const settle of settlers) settle(hasCode(failure, 'UNAVAILABLE') ? undefined : mempool.now)
    })
  }
}
