import { toHex } from '../../base/bytes.ts'
import { MerkleTree } from '../../coding/merkle.ts'
import type { Route } from '../../upload/client/uploader.ts'
import type { Payment } from '../../upload/parts.ts'
import { pairOf } from '../chunk.ts'
import { leaseIdOf, leases } from '../ledger/records.ts'
import { CHUNKS_PER_RUN } from '../protocol.ts'
import type { TreeChunk } from '../tree.ts'
import { purchaseOf } from './own-parts.ts'
import type { ClientParts } from './parts.ts'
import { ChunkPusher } from './pusher.ts'
import { costOf, pushThroughRelay } from './relayed.ts'

/** Writes chunks: buy a lease, stamp them, and push them to their neighbourhoods. */
export class ChunkWriter {
  readonly #parts: ClientParts
  readonly #pusher: ChunkPusher

  constructor(parts: ClientParts) {
    this.#parts = parts
    this.#pusher = new ChunkPusher(parts)
  }

  /** Resolves to their lease's id, once a majority of each neighbourhood has them on disk. */
  async write(
    chunks: readonly TreeChunk[],
    pay: Payment,
    signal: AbortSignal,
    route: Route,
  ): Promise<Uint8Array> {
    const { ledger, signer } = this.#parts
    const unique = [...new Map(chunks.map((chunk) => [toHex(chunk.id), chunk])).values()]
    const tree = new MerkleTree(unique.map(({ id }) => id))
    const terms = { root: tree.root, count: unique.length }
    const lease = leaseIdOf(signer.publicKey, terms)
    const pairs = unique.map(({ id, data }, index) =>
      pairOf({ data, lease, index, path: tree.proof(index) }, id),
    )
    const earlier = leases.live(ledger.state, toHex(lease))
    const purchase = purchaseOf(this.#parts, terms)
    const cost = costOf(this.#parts, pairs.slice(0, CHUNKS_PER_RUN))
    const usesRelay = await route.uploader.chooseAndPay(cost, () => pay(purchase, signal), signal)

    const mayBeHeld = earlier !== undefined
    if (usesRelay)
      await pushThroughRelay(this.#parts, this.#pusher, { lease: terms, pairs, mayBeHeld, route }, signal)
    else await this.#pusher.push(pairs, mayBeHeld, signal)
    return lease
  }
}
