import { on } from 'node:events'
import type { IncomingMessage } from 'node:http'
import { pipeline } from 'node:stream/promises'
import { Busboy, type BusboyFileStream, type BusboyHeaders } from '@fastify/busboy'
import { asBuffer } from '../../base/bytes.ts'
import { Changes } from '../../base/changes.ts'
import { ensure, HoldfastError, toError } from '../../base/errors.ts'
import { Scope } from '../../base/signals.ts'
import { bodyOf } from '../routes/routes.ts'

export interface Part {
  field: string
  contentType: string
  /** To be read to its end before the next part. */
  bytes: AsyncIterable<Uint8Array>
}

type FileEvent = [
  field: string,
  bytes: BusboyFileStream,
  filename: string | undefined,
  encoding: string,
  type: string,
]

const PARTS_WAITING = 64
const FORM_TYPE = /^multipart\/form-data\s*;(?:.*?;)??\s*boundary=(?:"([^"]+)"|([^\s;]+))/i

/** The parts of a `multipart/form-data` body, as they arrive. */
export async function* partsOf(request: IncomingMessage, maxParts: number): AsyncGenerator<Part> {
  const [, quoted, boundary = quoted] = FORM_TYPE.exec(request.headers['content-type'] ?? '') ?? []
  ensure(boundary !== undefined, 'INVALID_INPUT', 'The body must be multipart/form-data')
  const delimiters = new Delimiters(boundary)
  const scope = new Scope()
  const taken = new Changes()
  const counts = { found: 0, taken: 0 }
  // The parser holds a large part back until it is read, but would pile up small ones without end.
  async function* paced(): AsyncGenerator<Uint8Array> {
    for await (const chunk of bodyOf({ raw: request })) {
      await taken.until(() => counts.found - counts.taken < PARTS_WAITING, scope.signal)
      delimiters.countIn(chunk)
      yield chunk
    }
  }
  try {
    const parser = new Busboy({
      headers: request.headers as BusboyHeaders,
      isPartAFile: () => true,
      limits: { headerSize: 16_384 },
    })
    let current: BusboyFileStream | undefined
    parser.on('file', (_field, bytes) => {
      counts.found++
      bytes.on('error', () => undefined)
    })
    parser.on('error', (error) => current?.destroy(toError(error)))
    const events = on(parser, 'file', { close: ['finish'] }) as AsyncIterable<FileEvent>
    pipeline(paced(), parser, { signal: scope.signal }).catch(() => undefined)
    for await (const [field, bytes, , , contentType] of events) {
      ensure(++counts.taken <= maxParts, 'TOO_LARGE', `The body may have at most ${maxParts} parts`)
      taken.announce()
      current = bytes
      yield { field: field || '', contentType, bytes: explained(bytes) }
    }
    // The parser skips a part that is not `form-data`, and says nothing.
    ensure(
      delimiters.count === counts.found + 1,
      'INVALID_INPUT',
      'Every part needs a header like Content-Disposition: form-data; name="a.txt"',
    )
  } catch (error) {
    throw malformed(error)
  } finally {
    scope.close()
  }
}

/** Counts the lines that start each part and end the last. */
class Delimiters {
  count = 0
  readonly #delimiter: Buffer
  /** A delimiter may lie across two chunks, and the first needs no line before it. */
  #tail: Buffer = Buffer.from('\r\n')

  constructor(boundary: string) {
    this.#delimiter = Buffer.from(`\r\n--${boundary}`, 'latin1')
  }

  countIn(chunk: Uint8Array): void {
    const reach = this.#delimiter.length - 1
    const seam = Buffer.concat([this.#tail, chunk.subarray(0, reach)])
    for (const bytes of [seam, asBuffer(chunk)])
      for (let at = -1; (at = bytes.indexOf(this.#delimiter, at + 1)) >= 0;) this.count++
    this.#tail = (chunk.length > reach ? asBuffer(chunk) : seam).subarray(-reach)
  }
}

async function* explained(bytes: AsyncIterable<Uint8Array>): AsyncGenerator<Uint8Array> {
  try {
    yield* bytes
  } catch (error) {
    throw malformed(error)
  }
}

function malformed(cause: unknown): HoldfastError {
  if (cause instanceof HoldfastError) return cause
  return new HoldfastError('INVALID_INPUT', `Malformed multipart body: ${toError(cause).message}`, { cause })
}
