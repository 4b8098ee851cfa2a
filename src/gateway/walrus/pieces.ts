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

const Tag = z.union([z.string(), z.number().transform(String), z.boolean().transform(String)])
const Metadata = z.array(z.object({ identifier: z.string(), tags: z.record(z.string(), Tag).default({}) }))

/** The files of a `PUT /v1/quilts`, with their tags. */
export async function piecesOf(request: IncomingMessage): Promise<Piece[]> {
  const tooLarge = `A quilt has at most ${MAX_QUILT_BYTES / MiB} MiB and its metadata ${MAX_METADATA_BYTES / MiB} MiB; use PUT /v1/folders`
  ensure(Number(request.headers['content-length'] ?? 0) <= MAX_QUILT_BYTES, 'TOO_LARGE', tooLarge)
  const pieces = new Map<string, Piece>()
  const room = { content: MAX_QUILT_BYTES, metadata: MAX_METADATA_BYTES }
  for await (const { field: identifier, bytes } of partsOf(request, MAX_PATCHES + 1)) {
    ensure(
      /^[^\p{Cc}]+$/u.test(identifier) && Buffer.byteLength(identifier) <= MAX_IDENTIFIER_BYTES,
      'INVALID_INPUT',
      `An identifier is 1 to ${MAX_IDENTIFIER_BYTES} bytes of text`,
    )
    ensure(!pieces.has(identifier), 'INVALID_INPUT', `The identifier "${identifier}" occurs twice`)
    const content = []
    for await (const chunk of bytes) {
      ensure(
        (room[identifier === METADATA_FIELD ? 'metadata' : 'content'] -= chunk.length) >= 0,
        'TOO_LARGE',
        tooLarge,
      )
      content.push(chunk)
    }
    pieces.set(identifier, { identifier, tags: {}, content })
  }
  const metadata = pieces.get(METADATA_FIELD)
  pieces.delete(METADATA_FIELD)
  ensure(pieces.size <= MAX_PATCHES, 'TOO_LARGE', `A quilt has at most ${MAX_PATCHES} files`)
  ensure(pieces.size > 0, 'INVALID_INPUT', 'A quilt needs at least one file')
  for (const { identifier, tags } of metadata ? parseMetadata(metadata.content) : []) {
    const piece = pieces.get(identifier)
    ensure(
      piece !== undefined,
      'INVALID_INPUT',
      `The metadata names "${identifier}", which is not among the files`,
    )
    piece.tags = tags
  }
  return [...pieces.values()]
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
