import { on } from 'node:events'
import type { IncomingMessage } from 'node:http'
import { pipeline } from 'node:stream/promises'
import { Busboy, type BusboyFileStream, type BusboyHeaders } from '@fastify/busboy'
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

/** The parts of a `multipart/form-data` body, as they arrive. */
export async function* partsOf(request: IncomingMessage, maxParts: number): AsyncGenerator<Part> {
  ensure(
    /^multipart\/form-data\s*;.*boundary=/i.test(request.headers['content-type'] ?? ''),
    'INVALID_INPUT',
    'The body must be multipart/form-data',
  )
  const scope = new Scope()
  const taken = new Changes()
  const counts = { found: 0, taken: 0 }
  // The parser holds a large part back until it is read, but would pile up small ones without end.
  async function* paced(): AsyncGenerator<Uint8Array> {
    for await (const chunk of bodyOf({ raw: request })) {
      await taken.until(() => counts.found - counts.taken < PARTS_WAITING, scope.signal)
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
    ensure(
      partsSeenBy(parser) === counts.found,
      'INVALID_INPUT',
      'Every part needs a header like Content-Disposition: form-data; name="a.txt"',
    )
  } catch (error) {
    throw malformed(error)
  } finally {
    scope.close()
  }
}

/** The parser skips a part that is not `form-data`, and only this count of its own shows that. */
function partsSeenBy(parser: object): number {
  return (parser as { _parser: { _nparts: number } })._parser._nparts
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
