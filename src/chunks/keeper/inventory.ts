import { LRUCache } from 'lru-cache'
import { toHex } from '../../base/bytes.ts'
import { Limiter } from '../../base/limiter.ts'
import { throwIfAborted } from '../../base/signals.ts'
import type { StampedChunk } from '../../generated/chunks.ts'
import { isWithin, type KeyRange } from '../chunk.ts'
import { PAIRS_PER_PROOF } from '../protocol.ts'
import { chunkProofOf, joinProofs } from '../snips/digests.ts'
import type { Listing } from '../snips/messages.ts'
import type { Stock } from '../snips/prover.ts'
import type { ChunkStore } from './store.ts'

/** A gibibyte of chunks. Beyond it, a chunk may be hashed more than once in a round. */
const MAX_CACHED_PAIRS = 262_144
const CACHED_MS = 10 * 60_000
const MAX_WAITING = 256

/** What has been worked out under one nonce. */
interface RoundCache {
  proofs: Map<string, string>
  /** By their start. */
  listings: LRUCache<string, Listing & { isCut: boolean }>
}

/** Lists a holder's pairs with their chunk proofs. Making those reads every chunk, so it is also the scrub. */
export class Inventory implements Stock {
  readonly #store: ChunkStore
  readonly #turns = new Limiter(1, MAX_WAITING)
  readonly #rounds = new LRUCache<string, RoundCache>({
    max: 2,
    ttl: CACHED_MS,
    ttlAutopurge: true,
    updateAgeOnGet: true,
  })

  constructor(store: ChunkStore) {
    this.#store = store
    store.changes.listen((key) => this.#forget(key))
  }

  /** The next listings will read the disk again. */
  clear(): void {
    this.#rounds.clear()
  }

  get(key: string): Promise<StampedChunk | undefined> {
    return this.#store.get(key)
  }

  list(nonce: Uint8Array, range: KeyRange, signal: AbortSignal): Promise<Listing> {
    return this.#turns.run(async () => {
      const { proofs, listings } = this.#cacheFor(nonce)
      const cached = listings.get(range.start)
      if (cached !== undefined && (cached.end === range.end || (cached.isCut && cached.end < range.end)))
        return cached

      const changed: string[] = []
      const stopListening = this.#store.changes.listen((key) => isWithin(range, key) && changed.push(key))
      const read = await this.#read(nonce, range, proofs, signal).finally(stopListening)
      const listing = { ...read, isCut: read.end !== range.end }
      if (!changed.some((key) => isWithin(listing, key))) listings.set(range.start, listing)
      return listing
    }, signal)
  }

  async #read(
    nonce: Uint8Array,
    range: KeyRange,
    cache: Map<string, string>,
    signal: AbortSignal,
  ): Promise<Listing> {
    const keys: string[] = []
    const proofs: string[] = []
    let { end } = range
    for await (const key of this.#store.keys(range)) {
      throwIfAborted(signal)
      if (this.#store.leaseOf(key) === undefined) continue
      if (keys.length === PAIRS_PER_PROOF) {
        end = key
        break
      }
      const proof = cache.get(key) ?? (await this.#prove(nonce, key))
      if (proof === undefined) continue
      if (cache.size < MAX_CACHED_PAIRS) cache.set(key, proof)
      keys.push(key)
      proofs.push(proof)
    }
    return { start: range.start, end, keys, proofs: joinProofs(proofs) }
  }

  async #prove(nonce: Uint8Array, key: string): Promise<string | undefined> {
    const chunk = await this.#store.get(key)
    return chunk && chunkProofOf(nonce, chunk)
  }

  #cacheFor(nonce: Uint8Array): RoundCache {
    const cache = this.#rounds.get(toHex(nonce)) ?? {
      proofs: new Map(),
      // The least size bounds their number, and so the work of each change.
      listings: new LRUCache({
        maxSize: MAX_CACHED_PAIRS,
        sizeCalculation: ({ keys }) => Math.max(PAIRS_PER_PROOF / 4, keys.length),
      }),
    }
    this.#rounds.set(toHex(nonce), cache)
    return cache
  }

  #forget(key: string): void {
    for (const { listings } of this.#rounds.values())
      for (const listing of [...listings.values()]) if (isWithin(listing, key)) listings.delete(listing.start)
  }
}
