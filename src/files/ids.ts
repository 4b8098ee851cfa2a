import { fromBase64Url, toBase64Url } from '../base/bytes.ts'
import { ensure } from '../base/errors.ts'
import { cleanPasted } from '../base/pasted.ts'

/**
 * A Walrus blob id is 32 bytes in base64url. Every other id is longer: `hf`, a version digit, a
 * letter for its kind, and then its bytes in base64url.
 */
export interface FileId {
  /** `blob`, or the letter. */
  kind: string
  bytes: Uint8Array
  text: string
}

export const BLOB_KIND = 'blob'
export const ARCHIVE_KIND = 'a'
const PREFIX = 'hf1'
const BLOB_ID_LENGTH = 43
const MAX_ID_LENGTH = 1024

/** Other kinds need at least 32 bytes, or they could be taken for a blob id. */
export function makeId(kind: string, bytes: Uint8Array): FileId {
  return { kind, bytes, text: (kind === BLOB_KIND ? '' : PREFIX + kind) + toBase64Url(bytes) }
}

export function parseId(input: unknown): FileId {
  const text = typeof input === 'string' && input.length <= MAX_ID_LENGTH ? cleanPasted(input) : ''
  const isBlob = text.length === BLOB_ID_LENGTH
  ensure(isBlob || !/^hf[2-9]/.test(text), 'INVALID_ID', 'The id is of a newer version; upgrade Holdfast')
  const bytes = fromBase64Url(isBlob ? text : text.slice(PREFIX.length + 1))
  ensure(
    bytes !== undefined && bytes.length >= 32 && (isBlob || text.startsWith(PREFIX)),
    'INVALID_ID',
    `That is not an id: one has ${BLOB_ID_LENGTH} characters, or more and starts with ${PREFIX}; check that it was copied whole`,
  )
  return { kind: isBlob ? BLOB_KIND : text.charAt(PREFIX.length), bytes, text }
}
