import { asBuffer, fromBase64Url, toBase64Url } from '../base/bytes.ts'
import { ensure } from '../base/errors.ts'
import { cleanPasted } from '../base/pasted.ts'
import { HASH_BYTES } from '../crypto/hash.ts'

const LOG_PREFIX = 'hf1l'

/** The producer's place among the log's producers, then random bytes. */
export const STREAM_BYTES = 12
/** A transaction's id is its stream and its nonce. A record has the id of the transaction that made it. */
export const ID_BYTES = STREAM_BYTES + 4

export function formatLogId(id: Uint8Array): string {
  return LOG_PREFIX + toBase64Url(id.subarray(0, HASH_BYTES))
}

export function parseLogId(text: unknown): Uint8Array {
  const pasted = typeof text === 'string' ? cleanPasted(text) : ''
  const id = pasted.startsWith(LOG_PREFIX) ? fromBase64Url(pasted.slice(LOG_PREFIX.length)) : undefined
  ensure(
    id?.length === HASH_BYTES,
    'INVALID_ID',
    `That is no log id; one starts with ${LOG_PREFIX} and has 47 characters`,
  )
  return id
}

export function parseRecordId(text: unknown): Uint8Array {
  const id = typeof text === 'string' ? fromBase64Url(cleanPasted(text)) : undefined
  ensure(
    id?.length === ID_BYTES,
    'INVALID_ID',
    'That is no record id; use the 22 characters that insert gave',
  )
  return id
}

export function transactionId(stream: Uint8Array, nonce: number): Uint8Array {
  const id = Buffer.allocUnsafe(ID_BYTES)
  id.set(stream)
  id.writeUInt32BE(nonce, STREAM_BYTES)
  return id
}

export function splitId(id: Uint8Array): { stream: Uint8Array; nonce: number } {
  ensure(id.length === ID_BYTES, 'INVALID_ID', `An id has ${ID_BYTES} bytes`)
  return { stream: id.subarray(0, STREAM_BYTES), nonce: asBuffer(id).readUInt32BE(STREAM_BYTES) }
}
