import { Readable } from 'node:stream'
import type { FastifyReply } from 'fastify'
import { toBase64Url, utf8 } from '../../base/bytes.ts'
import { hashFor } from '../../crypto/hash.ts'
import { partOf, readReporting } from '../../files/ranges.ts'
import type { OpenFile } from '../../files/storage-class.ts'
import { Refusal } from '../errors.ts'
import { BYTES, signalOf } from '../routes/routes.ts'
import { type Headers, headersOf } from './headers.ts'
import { contentRange, multipartOf, parseRanges } from './ranges.ts'

export interface Sending {
  /** Without quotes, as Walrus sends it. */
  etag: string
  /** Its id holds a key, so neither that nor the content may end up in a cache. */
  isSecret?: boolean
  /** They replace those that the file's attributes give. */
  headers?: Headers
}

/** A stored page runs in an origin of its own, so it cannot read what the dashboard keeps or call what it calls. */
const STORED_CONTENT_HEADERS = {
  'content-security-policy': 'sandbox allow-scripts allow-forms allow-modals allow-popups allow-downloads',
  // An id may hold a key.
  'referrer-policy': 'no-referrer',
}

/** Its address holds its key, so it runs no script, and loads only pictures, styles and the like from this peer. */
const SECRET_CONTENT_HEADERS = {
  'content-security-policy':
    "sandbox allow-downloads; default-src 'none'; img-src 'self' data:; media-src 'self' data:; font-src 'self' data:; style-src 'self' 'unsafe-inline'; base-uri 'none'; form-action 'none'",
  'x-dns-prefetch-control': 'off',
}

const WALRUS_CACHING = 'public, max-age=86400, stale-while-revalidate=3600'

/** Answers GET or HEAD with stored bytes, minding ranges and conditions. */
export async function sendFile(reply: FastifyReply, file: OpenFile, sending: Sending): Promise<FastifyReply> {
  const { method, headers: asked } = reply.request
  const etag = sending.isSecret ? toBase64Url(hashFor('etag', utf8(sending.etag))) : sending.etag
  const headers: Headers = {
    'cache-control': sending.isSecret ? 'private, no-store' : WALRUS_CACHING,
    ...headersOf(file.attributes),
    ...definedOf(sending.headers),
    ...STORED_CONTENT_HEADERS,
    ...(sending.isSecret && SECRET_CONTENT_HEADERS),
    'accept-ranges': 'bytes',
    etag,
  }
  if (asked['if-match'] !== undefined && !matches(asked['if-match'], etag))
    throw new Refusal('INVALID_INPUT', 'If-Match names other content', [412, 'FAILED_PRECONDITION'])
  if (matches(asked['if-none-match'], etag)) return reply.code(304).headers(definedOf(headers)).send()

  const isCurrent = asked['if-range'] === undefined || matches(String(asked['if-range']), etag)
  const ranges = isCurrent ? parseRanges(asked.range, file.size) : undefined
  let body = file
  if (ranges !== undefined) {
    const [range, ...more] = ranges
    if (range === undefined) {
      reply.header('content-range', `bytes */${file.size}`)
      const message = `The Range header names no part of the ${file.size} bytes`
      throw new Refusal('INVALID_INPUT', message, [416, 'RANGE_NOT_SATISFIABLE', 'INVALID_BYTE_RANGE'])
    }
    if (more.length === 0) {
      body = partOf(file, range)
      headers['content-range'] = contentRange(range, file.size)
    } else
      ({ body, type: headers['content-type'] } = multipartOf(file, ranges, headers['content-type'] ?? BYTES))
  }
  const stream = method === 'HEAD' ? Readable.from([]) : await started(body, signalOf(reply))
  return reply
    .code(ranges === undefined ? 200 : 206)
    .headers({ ...definedOf(headers), 'content-length': body.size })
    .send(stream)
}

/** Until the first bytes are in hand, a failure can still get its status. */
async function started(file: OpenFile, signal: AbortSignal): Promise<Readable> {
  const rest = readReporting(file, { signal })
  const first = await rest.next()
  async function* all(): AsyncGenerator<Uint8Array> {
    if (!first.done) yield first.value
    yield* rest
  }
  return Readable.from(all(), { objectMode: false })
}

function matches(header: string | undefined, etag: string): boolean {
  const tags = header?.split(',').map((tag) => tag.trim().replace(/^(?:W\/)?"(.*)"$/, '$1')) ?? []
  return tags.includes('*') || tags.includes(etag)
}

function definedOf(headers: Headers = {}): Headers {
  return Object.fromEntries(Object.entries(headers).filter(([, value]) => value !== undefined))
}
