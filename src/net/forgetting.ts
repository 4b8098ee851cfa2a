import type { Tasks } from '../base/tasks.ts'
import type { Node } from './node.ts'

const LEAST_DEPARTURES = 16

/**
 * libp2p keeps a record of every peer that it has met, and drops an expired one only when it reads it.
 * So this reads them all now and then, and also drops those of clients that have gone.
 */
export function forgetDeparted(node: Node, tasks: Tasks): void {
  let departuresLeft = LEAST_DEPARTURES
  async function sweep(signal: AbortSignal): Promise<void> {
    const known = await node.peerStore.all({ signal })
    // In step with the store, so that a departure costs the same however large it is.
    departuresLeft = Math.max(LEAST_DEPARTURES, Math.ceil(known.length / 4))
    for (const { id, addresses, tags } of known) {
      const isUseless = addresses.length === 0 && tags.size === 0 && !id.equals(node.peerId)
      if (isUseless && node.getConnections(id).length === 0) await node.peerStore.delete(id, { signal })
    }
  }
  node.addEventListener('peer:disconnect', () => {
    if (--departuresLeft > 0) return
    departuresLeft = LEAST_DEPARTURES
    tasks.spawn('forgetting peers', sweep)
  })
}
