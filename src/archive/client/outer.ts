// The outer code: one stripe of plaintext to ten opaque chunks, and back.
import { concat, equalBytes, u64 } from '../../base/bytes.ts'
import { ensure, present } from '../../base/errors.ts'
import { range } from '../../base/lists.ts'
import { Fountain } from '../../coding/fountain.ts'
import { HASH_BYTES, hashFor } from '../../crypto/hash.ts'
import type { Signer } from '../../crypto/signatures.ts'
import type { Stripe } from '../../generated/archive-state.ts'
import { type Group, hashOfChunk, leaseIdOf, rootOfSeals, sealsOf } from '../groups.ts'
import {
  checkShape,
  CHUNKS_NEEDED,
  CHUNKS_PER_STRIPE,
  paddedBytes,
  type Redundancy,
  shapeFor,
} from '../shape.ts'
import { crypt } from './secrets.ts'

const outer = new Fountain(CHUNKS_NEEDED)

/** Secret indexes. One draw in 1,500 has eight that fall short of full rank, and is drawn again. */
export function outerIndexes(key: Uint8Array): Uint8Array[] {
  for (let draw = 0; ; draw++) {
    const indexes = range(CHUNKS_PER_STRIPE).map((at) => hashFor('archive-outer', key, u64(draw), u64(at)))
    const survives = (a: number, b: number): boolean =>
      outer.hasFullRank(indexes.filter((_, at) => at !== a && at !== b))
    if (range(CHUNKS_PER_STRIPE).every((a) => range(a).every((b) => survives(a, b)))) return indexes
  }
}

/** The same owner, bytes and redundancy give the same chunks, which lets an interrupted `put` go on. */
export async function encodeStripe(
  signer: Signer,
  plain: Uint8Array,
  redundancy: Redundancy,
  signal: AbortSignal,
): Promise<{ stripe: Stripe; chunks: Uint8Array[] }> {
  const shape = shapeFor(plain.length, redundancy)
  const digest = hashFor('archive-stripe', plain)
  const key = signer.secretFor('archive-stripe', concat([digest, u64(shape.needed), u64(shape.wanted)]))
  const padded = plain.length === paddedBytes(shape) ? plain : Buffer.concat([plain], paddedBytes(shape))
  const chunks = await outer.encode(crypt(key, 'archive-stripe', padded), outerIndexes(key), signal)
  const hashes = chunks.map(hashOfChunk)
  const lease = leaseIdOf(signer.publicKey, rootOfSeals(sealsOf(hashes)), shape)
  return { stripe: { ...shape, key, digest, size: plain.length, lease, chunks: hashes }, chunks }
}

/** `chunks` are checked already, and keyed by their place in the stripe. */
export async function decodeStripe(
  stripe: Stripe,
  chunks: ReadonlyMap<number, Uint8Array>,
  signal: AbortSignal,
): Promise<Uint8Array> {
  const indexes = outerIndexes(stripe.key)
  const symbols = [...chunks].map(([at, data]) => ({ index: present(indexes[at]), data }))
  const encrypted = present(await outer.decode(symbols, signal))
  const plain = crypt(stripe.key, 'archive-stripe', encrypted.subarray(0, stripe.size))
  const isTrue = equalBytes(hashFor('archive-stripe', plain), stripe.digest)
  ensure(isTrue, 'INCONSISTENT', 'The archive was encoded wrongly by its writer')
  return plain
}

export function checkStripe(stripe: Stripe): void {
  checkShape(stripe)
  const hashes = [stripe.key, stripe.digest, stripe.lease, ...stripe.chunks]
  const fits =
    stripe.chunks.length === CHUNKS_PER_STRIPE && hashes.every(({ length }) => length === HASH_BYTES)
  ensure(
    fits && stripe.size <= paddedBytes(stripe),
    'INCONSISTENT',
    "The archive's writer described a stripe wrongly",
  )
}

export function groupsOf({ lease, chunks, needed, wanted, fragmentBytes }: Stripe): Group[] {
  return chunks.map((chunk) => ({ lease, chunk, shape: { needed, wanted, fragmentBytes } }))
}
