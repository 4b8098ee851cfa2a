import { equalBytes } from '../../base/bytes.ts'
import { ensure } from '../../base/errors.ts'
import { range } from '../../base/lists.ts'
import { arrange, checksumOf, digestAt, DIGEST_BYTES } from './digests.ts'
import { TAG_BYTES } from './messages.ts'
import type { PerfectHash } from './perfect-hash.ts'

/** What a verifier has learnt about each of its own pairs: whether the prover has it too. */
export type Knowledge = (boolean | undefined)[]

const NOBODY = -1

/**
 * Algorithm 2: which of the verifier's pairs stands for each slot of one proof. A pair that is shown
 * not to be the prover's stays out of later attempts, so that false positives die out fast.
 */
export class Matching {
  readonly #digests: Uint8Array
  readonly #isShared: Knowledge
  readonly #slots: Uint32Array
  /** By slot: the index of a pair that maps to it, and how many unsure pairs do. */
  readonly #claimants: Int32Array
  readonly #hits: Uint32Array
  readonly #filled = new Map<number, Uint8Array>()

  constructor(table: PerfectHash, digests: Uint8Array, isShared: Knowledge) {
    this.#digests = digests
    this.#isShared = isShared
    this.#slots = table.slotsOf(digests)
    const claimants = (this.#claimants = new Int32Array(table.count).fill(NOBODY))
    const hits = (this.#hits = new Uint32Array(table.count))
    this.#slots.forEach((slot, index) => {
      if (isShared[index] === true) claimants[slot] = index
    })
    this.#slots.forEach((slot, index) => {
      if (isShared[index] !== undefined) return
      if (hits[slot] === 0 && claimants[slot] !== NOBODY) isShared[index] = false
      else {
        claimants[slot] = index
        hits[slot] = (hits[slot] ?? 0) + 1
      }
    })
  }

  /** The slots that at least so many unsure pairs map to. */
  slotsHit(times: number): number[] {
    return range(this.#hits.length).filter((slot) => (this.#hits[slot] ?? 0) >= times)
  }

  missing(): number[] {
    return range(this.#claimants.length).filter((slot) => this.#claimants[slot] === NOBODY)
  }

  /** Gives each of these slots to the pair whose digest ends with its tag, if there is one. */
  resolve(slots: readonly number[], tags: Uint8Array): void {
    ensure(
      tags.length === slots.length * TAG_BYTES,
      'INVALID_INPUT',
      'The prover sent too few or too many tags',
    )
    const tagOf = new Map(
      slots.map((slot, at) => [slot, tags.subarray(at * TAG_BYTES, (at + 1) * TAG_BYTES)]),
    )
    for (const slot of slots) this.#claimants[slot] = NOBODY
    this.#slots.forEach((slot, index) => {
      const tag = tagOf.get(slot)
      if (tag === undefined || this.#isShared[index] !== undefined) return
      const matches = equalBytes(digestAt(this.#digests, index).subarray(-TAG_BYTES), tag)
      this.#isShared[index] = matches
      if (matches) this.#claimants[slot] = index
    })
  }

  /** Gives every slot to the pair named for it. */
  assign(indexes: readonly (number | undefined)[]): void {
    this.#claimants.set(indexes.map((index) => index ?? NOBODY))
    this.#filled.clear()
  }

  /** Notes an uploaded pair's digest. */
  fill(slot: number, digest: Uint8Array): void {
    this.#filled.set(slot, digest)
  }

  /** Whether the verifier now has exactly what the prover proved. */
  matches(checksum: Uint8Array): boolean {
    if (this.#claimants.some((index, slot) => index === NOBODY && !this.#filled.has(slot))) return false
    const arranged = arrange(this.#digests, this.#claimants)
    for (const [slot, digest] of this.#filled) arranged.set(digest, slot * DIGEST_BYTES)
    return equalBytes(checksumOf(arranged), checksum)
  }
}
