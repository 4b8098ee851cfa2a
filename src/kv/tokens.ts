import { randomBytes } from 'node:crypto'
import { concat, fromBase64Url, toBase64Url, u64, utf8 } from '../base/bytes.ts'
import { ensure } from '../base/errors.ts'
import { cleanPasted } from '../base/pasted.ts'
import { hashFor } from '../crypto/hash.ts'
import { KEY_BYTES, type KeyPair, keyPairFromSeed } from '../crypto/keys.ts'
import { type GroupKey, mac } from './macs.ts'

/** What a token lets its holder do. */
export interface Access {
  /** The public key that names the bucket on the ledger. */
  bucket: Uint8Array
  readKey: Uint8Array
  writer?: WriterKeys
}

export interface WriterKeys {
  secret: Uint8Array
  signing: KeyPair
  /** The paper's k_W, which authenticates timestamps. */
  clockKey: Uint8Array
}

export type WriteAccess = Required<Access>

const WRITE_PREFIX = 'hf1w'
const READ_PREFIX = 'hf1r'
const CHECKSUM_BYTES = 4
const MAX_PASTED_LENGTH = 1024

export function writeAccess(secret: Uint8Array = randomBytes(KEY_BYTES)): WriteAccess {
  const signing = keyPairFromSeed(hashFor('kv-signing-key', secret))
  return {
    bucket: signing.publicKey,
    readKey: hashFor('kv-read-key', secret),
    writer: { secret, signing, clockKey: hashFor('kv-clock-key', secret) },
  }
}

export function groupKey({ secret }: WriterKeys, generation: Uint8Array, server: number): GroupKey {
  return { generation, key: hashFor('kv-group-key', secret, generation, u64(server)) }
}

/** Each server gets another, so none can pose as a reader to the rest. */
export function readerPass({ readKey }: Access, generation: Uint8Array, server: number): Uint8Array {
  return mac('kv-reader', readKey, generation, u64(server))
}

export function writeTokenOf({ secret }: WriterKeys): string {
  return spell(WRITE_PREFIX, secret)
}

export function readTokenOf({ bucket, readKey }: Access): string {
  return spell(READ_PREFIX, concat([bucket, readKey]))
}

/** Its errors never repeat the text, which may be most of a secret. */
export function parseToken(input: unknown): Access {
  const text = typeof input === 'string' && input.length <= MAX_PASTED_LENGTH ? cleanPasted(input) : ''
  ensure(!/^hf[2-9]/.test(text), 'INVALID_ID', 'The token is of a newer version; upgrade Holdfast')
  const prefix = [WRITE_PREFIX, READ_PREFIX].find((known) => text.startsWith(known))
  ensure(
    prefix !== undefined,
    'INVALID_ID',
    `That is not a bucket's token: one starts with ${WRITE_PREFIX} or ${READ_PREFIX}`,
  )
  const bytes = fromBase64Url(text.slice(prefix.length))
  const body = bytes?.subarray(0, -CHECKSUM_BYTES)
  ensure(
    body?.length === (prefix === WRITE_PREFIX ? KEY_BYTES : 2 * KEY_BYTES) && spell(prefix, body) === text,
    'INVALID_ID',
    'The token fails its checksum; check that it was copied whole',
  )
  if (prefix === WRITE_PREFIX) return writeAccess(body)
  return { bucket: body.subarray(0, KEY_BYTES), readKey: body.subarray(KEY_BYTES) }
}

function spell(prefix: string, body: Uint8Array): string {
  const checksum = hashFor('kv-token', utf8(prefix), body).subarray(0, CHECKSUM_BYTES)
  return prefix + toBase64Url(concat([body, checksum]))
}
