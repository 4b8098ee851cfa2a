import { Changes } from '../../base/changes.ts'
import { hasCode } from '../../base/errors.ts'
import { inBatches } from '../../base/pipeline.ts'
import { throwIfAborted } from '../../base/signals.ts'
import type { Lease } from '../../generated/chunks-state.ts'
import { StampedChunk } from '../../generated/chunks.ts'
import type { Ledger } from '../../ledger/ledger.ts'
import type { Pieces } from '../../store/pieces.ts'
import {
  END_OF_KEYS,
  isStamped,
  isWithin,
  PAIR_KEY_BYTES,
  type KeyRange,
  leaseIdIn,
  MAX_STAMPED_BYTES,
  type Pair,
} from '../chunk.ts'
import { leases } from '../ledger/records.ts'
import { BATCH } from '../protocol.ts'

const PREFIX = 'chunks/1/'
/** What the disk takes for a piece beyond its bytes. */
const MAX_INDEX_BYTES = 200
const MAX_REMEMBERED_LEASES = 4096

/** A holder's pairs, one piece each. A pair counts only while the ledger shows its lease. */
export class ChunkStore {
  /** Names each pair that has been stored or removed. */
  readonly changes = new Changes<string>()
  /** Fires when a damaged pair has been removed. */
  readonly damage = new Changes()
  readonly #pieces: Pieces
  readonly #ledger: Ledger
  /** As they stand at `#height`, so that a lease is decoded once and not for each of its chunks. */
  readonly #leases = new Map<string, Lease | undefined>()
  #height = -1

  constructor(pieces: Pieces, ledger: Ledger) {
    this.#pieces = pieces
    this.#ledger = ledger
  }

  /** How many more pairs are sure to fit. */
  get room(): number {
    return Math.floor(this.#pieces.room / (MAX_STAMPED_BYTES + MAX_INDEX_BYTES))
  }

  leaseOf(key: string): Lease | undefined {
    const { height, state } = this.#ledger
    if (height !== this.#height || this.#leases.size >= MAX_REMEMBERED_LEASES) this.#leases.clear()
    this.#height = height
    const id = leaseIdIn(key)
    if (!this.#leases.has(id)) this.#leases.set(id, leases.live(state, id))
    return this.#leases.get(id)
  }

  /** In order, with or without a lease. */
  async *keys({ start, end }: KeyRange): AsyncGenerator<string> {
    for await (const name of this.#pieces.keys({
      prefix: PREFIX,
      after: PREFIX + start.slice(0, 2 * PAIR_KEY_BYTES - 1),
    })) {
      const key = name.slice(PREFIX.length)
      if (key >= end) return
      if (key >= start) yield key
    }
  }

  /** A damaged pair is removed, so that sync sees it missing. */
  async get(key: string): Promise<StampedChunk | undefined> {
    if (this.leaseOf(key) === undefined) return undefined
    try {
      const stored = await this.#pieces.get(PREFIX + key)
      return stored && StampedChunk.decode(stored)
    } catch (error) {
      if (!hasCode(error, 'DAMAGED')) throw error
      await this.remove(key)
      this.damage.announce()
      return undefined
    }
  }

  /** The pair with this key, or any pair at this position. */
  async find(prefix: string): Promise<StampedChunk | undefined> {
    if (prefix.length === 2 * PAIR_KEY_BYTES) return this.get(prefix)
    for await (const name of this.#pieces.keys({ prefix: PREFIX + prefix })) {
      const chunk = await this.get(name.slice(PREFIX.length))
      if (chunk !== undefined) return chunk
    }
    return undefined
  }

  /** Stores each pair that is stamped, lies in `home` and fits. Resolves to which are on disk. */
  async admit(pairs: readonly Pair[], home: KeyRange | undefined): Promise<boolean[]> {
    await this.#ledger.flush()
    const isDue = (pair: Pair): boolean => {
      const lease = this.leaseOf(pair.key)
      return home !== undefined && isWithin(home, pair.key) && lease !== undefined && isStamped(pair, lease)
    }
    return Promise.all(pairs.map(async (pair) => isDue(pair) && this.#put(pair)))
  }

  async remove(key: string): Promise<void> {
    await this.#pieces.delete(PREFIX + key)
    this.changes.announce(key)
  }

  /** Removes the pairs whose leases have expired or been deleted, and resolves to how many. */
  async collect(signal: AbortSignal): Promise<number> {
    if (!this.#pieces.mayDelete) return 0
    let removed = 0
    for await (const keys of inBatches(this.keys({ start: '', end: END_OF_KEYS }), BATCH)) {
      throwIfAborted(signal)
      const ended = keys.filter((key) => this.leaseOf(key) === undefined)
      await Promise.all(ended.map((key) => this.remove(key)))
      removed += ended.length
    }
    return removed
  }

  /** Resolves to whether it fitted. */
  async #put(pair: Pair): Promise<boolean> {
    try {
      await this.#pieces.put(PREFIX + pair.key, StampedChunk.encode(pair.chunk))
    } catch (error) {
      if (hasCode(error, 'NO_SPACE')) return false
      throw error
    }
    this.changes.announce(pair.key)
    return true
  }
}
