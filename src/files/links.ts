import { concat } from '../base/bytes.ts'
import { ensure } from '../base/errors.ts'
import { ARCHIVE_KIND, BLOB_KIND, type FileId, makeId, parseId } from './ids.ts'

/** All that a user's id says: where a class keeps the stream, and how to read it. */
export interface Link {
  stored: FileId
  /** If the stream is encrypted. */
  key?: Uint8Array
  isFolder: boolean
}

const FOLDER_KIND = 'd'
const SEALED_KIND = 'e'
const KEY_BYTES = 32

/** An encrypted file's id wraps that of its stream, and a folder's wraps either. */
export function formatLink({ stored, key, isFolder }: Link): string {
  const readable = key ? makeId(SEALED_KIND, concat([key, wrap(stored)])) : stored
  return (isFolder ? makeId(FOLDER_KIND, wrap(readable)) : readable).text
}

export function parseLink(text: unknown): Link {
  const id = parseId(text)
  const isFolder = id.kind === FOLDER_KIND
  const readable = isFolder ? unwrap(id.bytes) : id
  if (readable.kind !== SEALED_KIND) return { stored: readable, isFolder }
  const { bytes } = readable
  return { stored: unwrap(bytes.subarray(KEY_BYTES)), key: bytes.subarray(0, KEY_BYTES), isFolder }
}

/** Whether the id carries a key. */
export function isSecret({ stored, key }: Link): boolean {
  return key !== undefined || stored.kind === ARCHIVE_KIND
}

/** Splits `ID/path`. Only the id is cleaned, since a name may hold quotes and spaces. */
export function parseAddress(address: unknown): { id: string; link: Link; path: string } {
  const whole =
    typeof address === 'string' ? address.replace(/[\r\n]+$/, '').replace(/^\s*(["'])(.*)\1\s*$/s, '$2') : ''
  const [id, ...names] = whole.split('/')
  const link = parseLink(id)
  return { id: formatLink(link), link, path: names.join('/') }
}

function wrap({ kind, bytes }: FileId): Uint8Array {
  return concat([Uint8Array.of(kind === BLOB_KIND ? 0 : kind.charCodeAt(0)), bytes])
}

function unwrap(wrapped: Uint8Array): FileId {
  ensure(wrapped.length > 32, 'INVALID_ID', 'The id is too short; check that it was copied whole')
  const [kind = 0] = wrapped
  return makeId(kind === 0 ? BLOB_KIND : String.fromCharCode(kind), wrapped.subarray(1))
}
