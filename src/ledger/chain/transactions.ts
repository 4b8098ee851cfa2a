import { randomBytes } from 'node:crypto'
import { KiB, toHex } from '../../base/bytes.ts'
import { decode, decodeExactly } from '../../base/codec.ts'
import { ensure } from '../../base/errors.ts'
import { hashFor } from '../../crypto/hash.ts'
import type { Signer, Verifier } from '../../crypto/signatures.ts'
import { Receipt } from '../../generated/ledger-state.ts'
import { type Call, SignedTransaction, TransactionBody } from '../../generated/ledger.ts'
import { type State, Table } from '../state.ts'

export const MAX_TRANSACTION_BYTES = 256 * KiB
export const MAX_CALLS = 256
/** A transaction is valid for at most this many blocks, and its receipt is kept as long: so it runs once. */
export const LIFETIME_BLOCKS = 1024

const PURPOSE = 'transaction'

export const receipts = new Table('receipt', Receipt)

export interface Transaction extends TransactionBody, SignedTransaction {
  /** The hash of the body, in hex. */
  id: string
  bytes: Uint8Array
}

export function signTransaction(signer: Signer, calls: Call[], height: number): Transaction {
  // Half a lifetime, so that members that lag behind the sender still take it.
  const lastHeight = height + LIFETIME_BLOCKS / 2
  const body = TransactionBody.encode({ sender: signer.publicKey, nonce: randomBytes(12), lastHeight, calls })
  return parseTransaction(SignedTransaction.encode({ body, signature: signer.sign(PURPOSE, body) }))
}

export function parseTransaction(bytes: Uint8Array): Transaction {
  ensure(
    bytes.length <= MAX_TRANSACTION_BYTES,
    'TOO_LARGE',
    `A transaction has at most ${MAX_TRANSACTION_BYTES} bytes`,
  )
  const signed = decodeExactly(SignedTransaction, bytes, 'transaction')
  const body = decode(TransactionBody, signed.body, 'transaction')
  ensure(body.calls.length > 0, 'INVALID_INPUT', 'A transaction makes no call')
  return { ...signed, ...body, id: toHex(hashFor(PURPOSE, signed.body)), bytes }
}

export function isSigned(verifier: Verifier, { sender, body, signature }: Transaction): boolean {
  return verifier.verify(sender, PURPOSE, body, signature)
}

/** Whether a block of this height may hold the transaction. */
export function isTimely(state: State, { id, lastHeight }: Transaction, height: number): boolean {
  return (
    height <= lastHeight && lastHeight < height + LIFETIME_BLOCKS && receipts.get(state, id) === undefined
  )
}
