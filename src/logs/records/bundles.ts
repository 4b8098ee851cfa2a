// One signature, the seal, covers a bundle's hashes. So every member can tell that a listing is the
// producer's own, without the transactions and without checking each.
import { asBuffer, concat, u64 } from '../../base/bytes.ts'
import { ensure } from '../../base/errors.ts'
import { sum } from '../../base/lists.ts'
import { hash, HASH_BYTES } from '../../crypto/hash.ts'
import type { Signer } from '../../crypto/signatures.ts'
import type { Bundle, Listing } from '../../generated/log.ts'
import { MAX_BUNDLE_BYTES, MIN_TRANSACTION_BYTES } from '../limits.ts'
import { producerOf, type Rules } from './transactions.ts'

export interface CheckedBundle extends Bundle, Listing.Run {
  hashes: Uint8Array
  bytes: number
}

type SealRules = Omit<Rules, 'validator'>

const PURPOSE = 'log-bundle'
const MAX_NONCE = 2 ** 32 - 1

export function hashesOf(transactions: readonly Uint8Array[]): Uint8Array {
  return concat(transactions.map((bytes) => hash(bytes)))
}

export function hashAt(hashes: Uint8Array, index: number, count = 1): Uint8Array {
  return hashes.subarray(index * HASH_BYTES, (index + count) * HASH_BYTES)
}

export function listsHashOf(hashes: Uint8Array, transaction: Uint8Array): boolean {
  const wanted = hash(transaction)
  const all = asBuffer(hashes)
  let at = all.indexOf(wanted)
  while (at > 0 && at % HASH_BYTES !== 0) at = all.indexOf(wanted, at + 1)
  return at >= 0
}

export function bytesOf(transactions: readonly Uint8Array[]): number {
  return sum(transactions.map(({ length }) => length))
}

function statement(
  log: Uint8Array,
  run: Pick<Bundle, 'stream' | 'firstNonce'>,
  hashes: Uint8Array,
): Uint8Array {
  return concat([log, run.stream, u64(run.firstNonce), hash(hashes)])
}

export function sealBundle(signer: Signer, log: Uint8Array, bundle: Omit<Bundle, 'seal'>): Bundle {
  return { ...bundle, seal: signer.sign(PURPOSE, statement(log, bundle, hashesOf(bundle.transactions))) }
}

export function ensureSealed(
  { log, charter, verifier }: SealRules,
  run: Listing.Run,
  hashes: Uint8Array,
): void {
  const producer = producerOf(charter, run.stream)
  ensure(
    run.count > 0 && run.firstNonce + run.count <= MAX_NONCE,
    'INVALID_INPUT',
    'A bundle is empty or out of nonces',
  )
  ensure(
    verifier.verify(producer, PURPOSE, statement(log, run, hashes), run.seal),
    'UNAUTHORIZED',
    "The bundle's signature is false, or not that of one of the log's producers",
  )
}

/** A decoded bundle is a view of its request, all of which it would keep in memory. */
export function copyOf({ stream, firstNonce, transactions, seal }: Bundle): Bundle {
  const joined = concat([stream, seal, ...transactions])
  let end = 0
  const next = ({ length }: Uint8Array): Uint8Array => joined.subarray(end, (end += length))
  return { stream: next(stream), firstNonce, seal: next(seal), transactions: transactions.map(next) }
}

export function ensureLongEnough(transactions: readonly Uint8Array[]): void {
  ensure(
    transactions.every(({ length }) => length >= MIN_TRANSACTION_BYTES),
    'INVALID_INPUT',
    'A transaction is too short to be one',
  )
}

export function checkBundle(rules: SealRules, bundle: Bundle): CheckedBundle {
  const { transactions } = bundle
  const bytes = bytesOf(transactions)
  ensure(bytes <= MAX_BUNDLE_BYTES, 'TOO_LARGE', `A bundle has at most ${MAX_BUNDLE_BYTES} bytes`)
  ensureLongEnough(transactions)
  const checked = { ...bundle, count: transactions.length, hashes: hashesOf(transactions), bytes }
  ensureSealed(rules, checked, checked.hashes)
  return checked
}
