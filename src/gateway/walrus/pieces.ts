import type { IncomingMessage } from 'node:http'
import { z } from 'zod'
import { MiB } from '../../base/bytes.ts'
import { ensure, HoldfastError } from '../../base/errors.ts'
import { checked } from '../../base/options.ts'
import type { Piece } from '../../files/quilts/sewing.ts'
import { partsOf } from '../content/multipart.ts'

/** Walrus's own limit. A quilt is put together in memory. */
const MAX_QUILT_BYTES = 100 * MiB
const MAX_METADATA_BYTES = 1 * MiB
const MAX_PATCHES = 4096
const MAX_IDENTIFIER_BYTES = 1024
const METADATA_FIELD = '_metadata'
/** Where Walrus's JSON parser stops. */
const MAX_TAG_DEPTH = 128

const Tag = z
  .unknown()
  .refine((value) => isShallow(value, MAX_TAG_DEPTH), 'nested too deeply')
  .transform((value) => (typeof value === 'string' ? value : JSON.stringify(value)))
const Metadata = z.array(z.object({ identifier: z.string(), tags: z.record(z.string(), Tag).default({}) }))

/** The files of a `PUT /v1/quilts`, with their tags. Tags for a file that is not there are ignored. */
export async function piecesOf(request: IncomingMessage): Promise<Piece[]> {
  const tooLarge = `A quilt has at most ${MAX_QUILT_BYTES / MiB} MiB and its metadata ${MAX_METADATA_BYTES / MiB} MiB; use PUT /v1/folders`
  ensure(Number(request.headers['content-length'] ?? 0) <= MAX_QUILT_BYTES, 'TOO_LARGE', tooLarge)
  const contents = new Map<string, Uint8Array[]>()
  const tags = new Map<string, Piece['tags']>()
  const room = { content: MAX_QUILT_BYTES, metadata: MAX_METADATA_BYTES }
  for await (const { field, bytes } of partsOf(request, MAX_PATCHES + 1)) {
    checkIdentifier(field)
    ensure(!contents.has(field), 'INVALID_INPUT', `The identifier "${field}" occurs twice`)
    const kind = field === METADATA_FIELD ? 'metadata' : 'content'
    const content = []
    for await (const chunk of bytes) {
      ensure((room[kind] -= chunk.length) >= 0, 'TOO_LARGE', tooLarge)
      content.push(chunk)
    }
    if (kind === 'content') contents.set(field, content)
    for (const entry of kind === 'metadata' ? parseMetadata(content) : []) {
      ensure(!tags.has(entry.identifier), 'INVALID_INPUT', `The metadata names "${entry.identifier}" twice`)
      tags.set(entry.identifier, entry.tags)
    }
  }
  ensure(contents.size <= MAX_PATCHES, 'TOO_LARGE', `A quilt has at most ${MAX_PATCHES} files`)
  ensure(contents.size > 0, 'INVALID_INPUT', 'A quilt needs at least one file')
  return [...contents].map(([identifier, content]) => ({
    identifier,
    tags: tags.get(identifier) ?? {},
    content,
  }))
}

function checkIdentifier(identifier: string): void {
  ensure(
    /^[^\p{Cc}]+$/u.test(identifier) && Buffer.byteLength(identifier) <= MAX_IDENTIFIER_BYTES,
    'INVALID_INPUT',
    `An identifier is 1 to ${MAX_IDENTIFIER_BYTES} bytes of text`,
  )
  ensure(
    !/\p{White_Space}$/u.test(identifier),
    'INVALID_INPUT',
    `The identifier "${identifier}" ends in a space`,
  )
}

function isShallow(value: unknown, depth: number): boolean {
  if (typeof value !== 'object' || value === null) return true
  return depth > 0 && Object.values(value).every((inner) => isShallow(inner, depth - 1))
}

function parseMetadata(content: Uint8Array[]): z.output<typeof Metadata> {
  let value: unknown
  try {
    value = JSON.parse(new TextDecoder().decode(Buffer.concat(content)))
  } catch (cause) {
    throw new HoldfastError('INVALID_INPUT', `${METADATA_FIELD} is not JSON`, { cause })
  }
  return checked(Metadata, value, METADATA_FIELD)
}
