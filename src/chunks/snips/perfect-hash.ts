// A bucket-and-seed minimal perfect hash, after PTHash and PHOBIC. Keys fall into buckets of uneven size,
// and each bucket, largest first, gets the lowest pilot that sends its keys to free slots.
import { concat } from '../../base/bytes.ts'
import { ensure, HoldfastError } from '../../base/errors.ts'
import { range } from '../../base/lists.ts'
import { DIGEST_BYTES } from './digests.ts'
import { decodeRice, encodeRice, RICE_LIMIT } from './rice.ts'

// More make a smaller table and a slower build.
const KEYS_PER_BUCKET = 4
const SEEDS = 32
const LEAST_PILOTS = 65_536

/** Maps `count` keys to the slots from 0 to `count` − 1, one each. Any other key also gets some slot. */
export class PerfectHash {
  readonly count: number
  readonly #seed: number
  readonly #pilots: Uint32Array

  private constructor(count: number, seed: number, pilots: Uint32Array) {
    this.count = count
    this.#seed = seed
    this.#pilots = pilots
  }

  /** `keys` are distinct digests, joined. */
  static build(keys: Uint8Array): PerfectHash {
    for (let seed = 0; seed < SEEDS; seed++) {
      const pilots = findPilots(viewOf(keys), seed)
      if (pilots !== undefined) return new PerfectHash(keys.length / DIGEST_BYTES, seed, pilots)
    }
    throw new HoldfastError('INTERNAL', 'A perfect hash needs distinct keys')
  }

  /** Whatever it accepts gives slots below `count` only. */
  static decode(bytes: Uint8Array, count: number): PerfectHash {
    const [seed = SEEDS] = bytes
    ensure(seed < SEEDS, 'INVALID_INPUT', 'A perfect hash is malformed')
    return new PerfectHash(count, seed, decodeRice(bytes.subarray(1), bucketsFor(count)))
  }

  encode(): Uint8Array {
    return concat([Uint8Array.of(this.#seed), encodeRice(this.#pilots)])
  }

  slotsOf(keys: Uint8Array): Uint32Array {
    const view = viewOf(keys)
    const slots = new Uint32Array(keys.length / DIGEST_BYTES)
    for (let key = 0; key < slots.length; key++) {
      const pilot = this.#pilots[bucketOf(view, key, this.#seed, this.#pilots.length)] ?? 0
      slots[key] = slotOf(wordOf(view, key, 1), wordOf(view, key, 2), pilot, this.count)
    }
    return slots
  }
}

/** Gives `undefined` if some bucket is too large to place, which is very rare. */
function findPilots(keys: DataView, seed: number): Uint32Array | undefined {
  const count = keys.byteLength / DIGEST_BYTES
  const { words, starts } = sortIntoBuckets(keys, seed)
  const pilots = new Uint32Array(bucketsFor(count))
  const bySize: number[][] = []
  for (const bucket of range(pilots.length))
    (bySize[(starts[bucket + 1] ?? 0) - (starts[bucket] ?? 0)] ??= []).push(bucket)
  const taken = new Uint8Array(count)
  for (const bucket of bySize.reverse().flat()) {
    const pilot = place(words, starts[bucket] ?? 0, starts[bucket + 1] ?? 0, taken)
    if (pilot === undefined) return undefined
    pilots[bucket] = pilot
  }
  return pilots
}

/** Two words for each key, bucket by bucket, and the key at which each bucket starts. */
function sortIntoBuckets(keys: DataView, seed: number): { words: Int32Array; starts: Uint32Array } {
  const count = keys.byteLength / DIGEST_BYTES
  const buckets = bucketsFor(count)
  const homes = new Uint32Array(count).map((_, key) => bucketOf(keys, key, seed, buckets))
  // At first each holds its bucket's end, and it counts down as the bucket fills.
  const starts = new Uint32Array(buckets + 1)
  for (const home of homes) starts[home] = (starts[home] ?? 0) + 1
  for (let bucket = 1; bucket <= buckets; bucket++)
    starts[bucket] = (starts[bucket] ?? 0) + (starts[bucket - 1] ?? 0)
  const words = new Int32Array(2 * count)
  homes.forEach((home, key) => {
    const at = (starts[home] = (starts[home] ?? 0) - 1)
    words[2 * at] = wordOf(keys, key, 1)
    words[2 * at + 1] = wordOf(keys, key, 2)
  })
  return { words, starts }
}

/** Takes slots for the keys from `first` to `end`, and returns the pilot that leads to them. */
function place(words: Int32Array, first: number, end: number, taken: Uint8Array): number | undefined {
  const count = taken.length
  // The last single keys need about `count` tries. A bucket that someone has crowded on purpose is given up soon.
  const limit = Math.min(RICE_LIMIT, LEAST_PILOTS + (32 * count) / (end - first) ** 2)
  for (let pilot = 0; pilot < limit; pilot++) {
    let key = first
    for (; key < end; key++) {
      const slot = slotOf(words[2 * key] ?? 0, words[2 * key + 1] ?? 0, pilot, count)
      if (taken[slot] === 1) break
      taken[slot] = 1
    }
    if (key === end) return pilot
    while (key-- > first) taken[slotOf(words[2 * key] ?? 0, words[2 * key + 1] ?? 0, pilot, count)] = 0
  }
  return undefined
}

/** Low buckets are large: they are placed while the table is empty, and leave small ones for when it is full. */
function bucketOf(keys: DataView, key: number, seed: number, buckets: number): number {
  const x = ((wordOf(keys, key, 0) + Math.imul(seed, wordOf(keys, key, 3))) >>> 0) / 2 ** 32
  return Math.floor(((x * (2 + 7 * x * (1 + x))) / 16) * buckets)
}

function slotOf(first: number, second: number, pilot: number, count: number): number {
  const mixed = Math.imul(first ^ Math.imul(pilot, 0x9e3779b1), 0x85ebca6b)
  return ((Math.imul(mixed ^ (mixed >>> 15) ^ second, 0xc2b2ae35) >>> 0) * (count / 2 ** 32)) | 0
}

function bucketsFor(count: number): number {
  return Math.ceil(count / KEYS_PER_BUCKET)
}

function wordOf(keys: DataView, key: number, word: number): number {
  return keys.getInt32(key * DIGEST_BYTES + 4 * word, true)
}

function viewOf(bytes: Uint8Array): DataView {
  return new DataView(bytes.buffer, bytes.byteOffset, bytes.byteLength)
}
