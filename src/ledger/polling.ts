import { Changes } from '../base/changes.ts'
import { shuffled } from '../base/lists.ts'
import { atMost, sleep } from '../base/signals.ts'
import type { Parts } from './parts.ts'

const PAUSE_MS = { member: { least: 1000, most: 5000 }, other: { least: 5000, most: 30_000 } }

/**
 * Announcements and votes can be lost, so a peer also asks a neighbour for its tip: often after a block or a
 * new connection, and then with pauses as long as the quiet has lasted.
 */
export function keepPolling(
  { chain, network, tasks }: Parts,
  poll: (peer: Uint8Array, signal: AbortSignal) => Promise<void>,
): void {
  const news = new Changes()
  let newsAt = performance.now()
  news.listen(() => (newsAt = performance.now()))
  chain.updates.listen(() => news.announce())
  network.node.addEventListener('peer:connect', () => news.announce())
  tasks.every(0, 'polling the chain', async (signal) => {
    const { least, most } = PAUSE_MS[chain.committee.indexOf(network.self) === undefined ? 'other' : 'member']
    await sleep(least, signal)
    const longer = Math.min(performance.now() - newsAt, most) - least
    if (longer > 0) await atMost(longer, signal, (limited) => news.next(limited))
    const [peer] = shuffled(network.neighbours())
    if (peer !== undefined) await poll(peer, signal)
  })
}
