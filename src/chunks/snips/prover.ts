import { LRUCache } from 'lru-cache'
import { fromHex, NO_BYTES, toHex } from '../../base/bytes.ts'
import { ensure, present } from '../../base/errors.ts'
import type { Signer } from '../../crypto/signatures.ts'
import { StampedChunk } from '../../generated/chunks.ts'
import type { NewProof, Prove, Select, Upload } from '../../generated/snips.ts'
import type { KeyRange } from '../chunk.ts'
import { BATCH, PAIRS_PER_PROOF } from '../protocol.ts'
import { arrange, bind, checksumOf } from './digests.ts'
import {
  decodeRange,
  decodeSlots,
  type Listing,
  MAX_TABLES,
  PROOF_PURPOSE,
  proofMessage,
  TAG_BYTES,
} from './messages.ts'
import { PerfectHash } from './perfect-hash.ts'

/** What a peer holds. */
export interface Stock {
  /** It cuts the range short, at a key that it holds, rather than list more than fit a proof. */
  list(nonce: Uint8Array, range: KeyRange, signal: AbortSignal): Promise<Listing>
  get(key: string): Promise<StampedChunk | undefined>
}

export interface StorageProof {
  table: Uint8Array
  checksum: Uint8Array
  /** For each slot, the index of its pair: the paper's reverse map. */
  order: Uint32Array
}

/** One verifier's exchange over one range. All its attempts are about the same listing. */
interface Session {
  subject: string
  listing: Listing
  attempt: number
  order: Uint32Array
  /** The slots that were selected under this attempt, and those of them not yet uploaded. */
  selected: Set<number>
  owed: number[]
}

const SESSION_MS = 5 * 60_000
const MAX_SESSIONS = 64

/** Algorithm 1, from a prover's digests. */
export function createProof(digests: Uint8Array): StorageProof {
  const table = PerfectHash.build(digests)
  const order = new Uint32Array(table.count)
  table.slotsOf(digests).forEach((slot, index) => (order[slot] = index))
  return { table: table.encode(), checksum: checksumOf(arrange(digests, order)), order }
}

/** The answering side of SNIPS: Algorithms 3 and 5. */
export class Prover {
  readonly #signer: Signer
  readonly #stock: Stock
  readonly #sessions = new LRUCache<string, Session>({
    maxSize: MAX_SESSIONS * PAIRS_PER_PROOF,
    sizeCalculation: ({ listing }) => Math.max(BATCH, listing.keys.length),
    ttl: SESSION_MS,
    ttlAutopurge: true,
    updateAgeOnGet: true,
  })
  /** Neighbours that lack the same range get the same first proof. */
  readonly #firstProofs = new WeakMap<Listing, StorageProof>()

  constructor(signer: Signer, stock: Stock) {
    this.#signer = signer
    this.#stock = stock
  }

  async prove(
    verifier: Uint8Array,
    nonce: Uint8Array,
    request: NewProof,
    signal: AbortSignal,
  ): Promise<Prove> {
    const { attempt } = request
    const range = decodeRange(request)
    const subject = `${toHex(nonce)}/${range.start}/${range.end}`
    const listing =
      attempt === 0 ? await this.#stock.list(nonce, range, signal) : this.#retried(verifier, subject, attempt)
    const count = listing.keys.length
    const { table, checksum, order } = this.#proofOf(
      listing,
      attempt,
      attempt === 0 && count === request.count,
    )
    this.#sessions.set(toHex(verifier), { subject, listing, attempt, order, selected: new Set(), owed: [] })
    const proof = { end: listing.end === range.end ? NO_BYTES : fromHex(listing.end), count, table, checksum }
    return { ...proof, signature: this.#signer.sign(PROOF_PURPOSE, proofMessage(nonce, request, proof)) }
  }

  tags(verifier: Uint8Array, request: Select): Uint8Array {
    const { listing, attempt, order } = this.#sessionOf(verifier, request.attempt)
    const indexes = decodeSlots(request, order.length).map((slot) => present(order[slot]))
    return arrange(bind(listing.proofs, this.#signer.publicKey, attempt), indexes, TAG_BYTES)
  }

  /** The key of every slot. */
  keys(verifier: Uint8Array): Uint8Array {
    const { listing, order } = this.#sessionOf(verifier)
    return fromHex(Array.from(order, (index) => listing.keys[index]).join(''))
  }

  /** A slot is uploaded once, however often a Select is replayed. */
  select(verifier: Uint8Array, request: Select): Promise<Upload> {
    const { order, selected, owed } = this.#sessionOf(verifier, request.attempt)
    for (const slot of decodeSlots(request, order.length)) {
      if (!selected.has(slot)) owed.push(slot)
      selected.add(slot)
    }
    return this.upload(verifier)
  }

  async upload(verifier: Uint8Array): Promise<Upload> {
    const { listing, order, owed } = this.#sessionOf(verifier)
    const keys = owed.splice(0, BATCH).map((slot) => present(listing.keys[present(order[slot])]))
    const done = owed.length === 0
    const chunks = await Promise.all(keys.map((key) => this.#stock.get(key)))
    return { chunks: chunks.flatMap((chunk) => (chunk ? [StampedChunk.encode(chunk)] : [])), done }
  }

  /** Peers with equal counts are nearly always in sync, and a checksum in key order is enough to show that. */
  #proofOf(listing: Listing, attempt: number, isBrief: boolean): StorageProof {
    const digests = bind(listing.proofs, this.#signer.publicKey, attempt)
    if (isBrief) return { table: NO_BYTES, checksum: checksumOf(digests), order: new Uint32Array(0) }
    if (attempt > 0) return createProof(digests)
    const proof = this.#firstProofs.get(listing) ?? createProof(digests)
    this.#firstProofs.set(listing, proof)
    return proof
  }

  #retried(verifier: Uint8Array, subject: string, attempt: number): Listing {
    const session = this.#sessionOf(verifier, attempt - 1)
    ensure(session.subject === subject && attempt <= MAX_TABLES, 'INVALID_INPUT', 'No such retry is due')
    return session.listing
  }

  #sessionOf(verifier: Uint8Array, attempt?: number): Session {
    const session = this.#sessions.get(toHex(verifier))
    ensure(session !== undefined, 'NOT_FOUND', 'No proof is open; ask for a new one')
    ensure((attempt ?? session.attempt) === session.attempt, 'INVALID_INPUT', 'The message is out of turn')
    return session
  }
}
