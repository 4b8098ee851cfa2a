import { concat, equalBytes, toHex } from '../../base/bytes.ts'
import { ensure, present } from '../../base/errors.ts'
import { range } from '../../base/lists.ts'
import type { Verifier } from '../../crypto/signatures.ts'
import { StampedChunk } from '../../generated/chunks.ts'
import type { Prove, Upload } from '../../generated/snips.ts'
import type { Method } from '../../net/method.ts'
import { isWellFormed, isWithin, PAIR_KEY_BYTES, type Pair, pairOf } from '../chunk.ts'
import { newProof, PAIRS_PER_PROOF, readKeys, readTags, select, uploadMore } from '../protocol.ts'
import { bind, checksumOf, chunkProofOf, digestAt, DIGEST_BYTES, joinProofs } from './digests.ts'
import { type Knowledge, Matching } from './matching.ts'
import {
  encodeRange,
  encodeSlots,
  type Listing,
  MAX_TABLES,
  PROOF_PURPOSE,
  proofMessage,
} from './messages.ts'
import { PerfectHash } from './perfect-hash.ts'

export interface Reconciling {
  prover: Uint8Array
  verifier: Verifier
  round: { number: number; nonce: Uint8Array; height: number }
  /** The verifier's own pairs, in the range to be synced. */
  own: Listing
  ask<Request, Response>(method: Method<Request, Response>, request: Request): Promise<Response>
  /** As `Line.watch` for the prover. Without it, all the time that uploads take is the prover's. */
  watch?(): () => boolean
  /** How many more pairs fit on the disk. */
  room(): number
  /** Stores those that are stamped and in this peer's neighbourhood, and says which. */
  keep(pairs: Pair[]): Promise<boolean[]>
}

// A prover that trickles its uploads would otherwise hold up all the others.
const PATIENCE_MS = { atFirst: 60_000, perPair: 50 }

/** One proof, as the verifier works through it. */
interface Attempt {
  table: PerfectHash
  matching: Matching
}

/** The asking side of SNIPS, Algorithm 4: it fetches what one prover has in one range, and this peer lacks. */
export class Reconciliation {
  /** Where the range ends, once the prover has had its say. */
  end: string
  fetched = 0
  /** Uploads that were not selected, not of this range or not stamped. */
  refused = 0
  selects = 0
  readonly #job: Reconciling
  readonly #isShared: Knowledge = []
  /** This peer's pairs, each with its place in `#proofs` and `#isShared`. */
  readonly #indexes = new Map<string, number>()
  /** The time of the uploads that came slowly while our line had room. */
  #slowMs = 0
  #proofs: Uint8Array
  #attempt = -1

  constructor(job: Reconciling) {
    this.#job = job
    this.end = job.own.end
    this.#proofs = job.own.proofs
  }

  /** Resolves to whether this peer now has all that the prover proved, as its checksum shows. */
  async run(): Promise<boolean> {
    const job = this.#job
    let proof = await this.#nextProof()
    const keys = this.#cutAt(proof)
    if (proof.table.length === 0) {
      const checksum = checksumOf(this.#digests(this.#proofs))
      if (keys.length === proof.count && equalBytes(checksum, proof.checksum)) return true
      proof = await this.#nextProof()
    }
    keys.forEach((key, index) => this.#indexes.set(key, index))
    for (let tables = 1; ; tables++) {
      const isLast = tables === MAX_TABLES
      const table = PerfectHash.decode(proof.table, proof.count)
      const matching = new Matching(table, this.#digests(this.#proofs), this.#isShared)
      const doubtful = matching.slotsHit(isLast ? 1 : 2)
      if (doubtful.length > 0) {
        const request = { attempt: this.#attempt, ...encodeSlots(doubtful, table.count) }
        matching.resolve(doubtful, await job.ask(readTags, request))
      }
      if (!(await this.#fetchMissing({ table, matching }))) return false
      if (matching.matches(proof.checksum)) return true
      if (isLast) return this.#compareKeys(table, proof.checksum)
      proof = await this.#nextProof()
    }
  }

  async #nextProof(): Promise<Prove> {
    const job = this.#job
    const { round, own } = job
    const request = {
      round: round.number,
      height: round.height,
      ...encodeRange(own),
      attempt: ++this.#attempt,
      count: own.keys.length,
    }
    const proof = await job.ask(newProof, request)
    const message = proofMessage(round.nonce, request, proof)
    ensure(
      job.verifier.verify(job.prover, PROOF_PURPOSE, message, proof.signature),
      'UNAUTHORIZED',
      "The proof is not this prover's answer to this request",
    )
    ensure(proof.count <= PAIRS_PER_PROOF, 'TOO_LARGE', `A proof has at most ${PAIRS_PER_PROOF} slots`)
    return proof
  }

  /** Returns this peer's keys in the range that the proof covers. */
  #cutAt({ end, count }: Prove): string[] {
    const { own } = this.#job
    if (end.length > 0) {
      this.end = toHex(end)
      // Only a full proof may end early, or a prover could lead us through a range in endless steps.
      const isValid =
        count === PAIRS_PER_PROOF &&
        end.length <= PAIR_KEY_BYTES &&
        own.start < this.end &&
        this.end < own.end
      ensure(isValid, 'INVALID_INPUT', 'The proof covers the wrong range')
    }
    const keys = own.keys.filter((key) => key < this.end)
    this.#proofs = own.proofs.subarray(0, keys.length * DIGEST_BYTES)
    return keys
  }

  /** The last resort: the prover names the pair in every slot. */
  async #compareKeys(table: PerfectHash, checksum: Uint8Array): Promise<boolean> {
    const listed = await this.#job.ask(readKeys, null)
    const keyAt = (slot: number): string =>
      toHex(listed.subarray(slot * PAIR_KEY_BYTES, (slot + 1) * PAIR_KEY_BYTES))
    const matching = new Matching(table, this.#digests(this.#proofs), [])
    matching.assign(range(table.count).map((slot) => this.#indexes.get(keyAt(slot))))
    return (await this.#fetchMissing({ table, matching })) && matching.matches(checksum)
  }

  /** Resolves to whether to go on: not with a full disk, nor amid an upload whose last batch was all false. */
  async #fetchMissing(attempt: Attempt): Promise<boolean> {
    const job = this.#job
    const missing = attempt.matching.missing()
    const slots = missing.slice(0, job.room())
    if (slots.length === 0) return missing.length === 0
    const wanted = new Set(slots)
    this.selects++
    let upload = await this.#timed(select, {
      attempt: this.#attempt,
      ...encodeSlots(slots, attempt.table.count),
    })
    for (;;) {
      const before = this.fetched
      await this.#take(upload, wanted, attempt)
      if (upload.done) return slots.length === missing.length
      if (this.fetched === before) return false
      const allowedMs = PATIENCE_MS.atFirst + PATIENCE_MS.perPair * this.fetched
      ensure(this.#slowMs < allowedMs, 'TIMEOUT', 'The prover uploads too slowly')
      upload = await this.#timed(uploadMore, null)
    }
  }

  async #timed<Request>(method: Method<Request, Upload>, request: Request): Promise<Upload> {
    const startedAt = performance.now()
    const wasSlow = this.#job.watch?.() ?? (() => true)
    const upload = await this.#job.ask(method, request)
    if (wasSlow()) this.#slowMs += performance.now() - startedAt
    return upload
  }

  /** Judges each chunk alone, so that a bad one does not spoil its batch. */
  async #take({ chunks }: Upload, wanted: Set<number>, { table, matching }: Attempt): Promise<void> {
    const job = this.#job
    const pairs = chunks
      .flatMap(parsePair)
      .filter(({ key }) => isWithin({ start: job.own.start, end: this.end }, key) && !this.#indexes.has(key))
    const proofs = joinProofs(pairs.map(({ chunk }) => chunkProofOf(job.round.nonce, chunk)))
    const digests = this.#digests(proofs)
    const arrivals = Array.from(table.slotsOf(digests), (slot, index) => ({
      pair: present(pairs[index]),
      slot,
      index,
    })).filter(({ slot }) => wanted.has(slot))
    const verdicts = await job.keep(arrivals.map(({ pair }) => pair))
    const kept = arrivals.filter(({ slot }, at) => verdicts[at] === true && wanted.delete(slot))
    for (const { pair, slot, index } of kept) {
      matching.fill(slot, digestAt(digests, index))
      this.#isShared[this.#indexes.size] = true
      this.#indexes.set(pair.key, this.#indexes.size)
    }
    this.#proofs = concat([this.#proofs, ...kept.map(({ index }) => digestAt(proofs, index))])
    this.fetched += kept.length
    this.refused += chunks.length - kept.length
  }

  #digests(proofs: Uint8Array): Uint8Array {
    return bind(proofs, this.#job.prover, this.#attempt)
  }
}

function parsePair(bytes: Uint8Array): Pair[] {
  try {
    const chunk = StampedChunk.decode(bytes)
    return isWellFormed(chunk) ? [pairOf(chunk)] : []
  } catch {
    return []
  }
}
