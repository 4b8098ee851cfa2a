import { Recent } from '../../base/recent.ts'
import { abortable, atMost } from '../../base/signals.ts'
import type { ServiceContext } from '../../ledger/service.ts'
import { keyOf } from '../../net/peer-ids.ts'
import type { Neighbourhood } from '../borders.ts'

const LOOKUP_MS = 5000
const REMEMBERED_MS = 30_000

/** Asks the DHT who is in a neighbourhood now, and at what address: once, and not for each chunk. */
export class Lookups {
  readonly #context: ServiceContext
  readonly #recent = new Recent<string, Promise<Uint8Array[]>>(256, REMEMBERED_MS)

  constructor(context: ServiceContext) {
    this.#context = context
  }

  /** The peers nearest to `chunkId`, which is any chunk of the neighbourhood. */
  find({ start, end }: Neighbourhood, chunkId: Uint8Array, signal: AbortSignal): Promise<Uint8Array[]> {
    const lookup = this.#recent.obtain(`${start}-${end}`, () => this.#lookUp(chunkId))
    return abortable(lookup, signal)
  }

  async #lookUp(chunkId: Uint8Array): Promise<Uint8Array[]> {
    const { network, tasks, log } = this.#context
    const found: Uint8Array[] = []
    // A query that runs out of time names no final peers, so those that answer are noted as they do.
    await atMost(LOOKUP_MS, tasks.signal, async (signal) => {
      for await (const event of network.node.services.dht.getClosestPeers(chunkId, { signal })) {
        const peer = event.name === 'PEER_RESPONSE' ? keyOf(event.from) : undefined
        if (peer !== undefined) found.push(peer)
      }
    }).catch((error: unknown) => log.debug({ err: error }, 'a DHT lookup failed'))
    return found
  }
}
