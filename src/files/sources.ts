import { createHash } from 'node:crypto'
import { utf8 } from '../base/bytes.ts'
import { ensure } from '../base/errors.ts'
import { abortable } from '../base/signals.ts'

export type Source = Uint8Array | string | Blob | ReadableStream<Uint8Array> | AsyncIterable<Uint8Array>

const KINDS = 'a Uint8Array, a string, a Blob, a ReadableStream or an async iterable of Uint8Arrays'

/** `undefined` for a stream. */
export function sizeOf(source: Source): number | undefined {
  if (typeof source === 'string') return Buffer.byteLength(source)
  if (source instanceof Uint8Array) return source.length
  return source instanceof Blob ? source.size : undefined
}

/** `undefined` unless all of it is at hand. */
export function fingerprintOf(source: Source): string | undefined {
  const isAtHand = typeof source === 'string' || source instanceof Uint8Array
  return isAtHand ? createHash('sha256').update(source).digest('hex') : undefined
}

/** A source that never delivers cannot hold up a cancellation. */
export async function* bytesOf(source: Source, signal: AbortSignal): AsyncGenerator<Uint8Array> {
  if (typeof source === 'string' || source instanceof Uint8Array) {
    yield typeof source === 'string' ? utf8(source) : source
    return
  }
  const stream: unknown = source instanceof Blob ? source.stream() : source
  ensure(isAsyncIterable(stream), 'INVALID_INPUT', `What is stored must be ${KINDS}`)
  const chunks = stream[Symbol.asyncIterator]()
  try {
    for (let next; !(next = await abortable(chunks.next(), signal)).done;) {
      const chunk: unknown = typeof next.value === 'string' ? utf8(next.value) : next.value
      ensure(chunk instanceof Uint8Array, 'INVALID_INPUT', `What is stored must be ${KINDS}`)
      yield chunk
    }
  } finally {
    chunks.return?.().catch(() => undefined)
  }
}

function isAsyncIterable(value: unknown): value is AsyncIterable<unknown> {
  return typeof value === 'object' && value !== null && Symbol.asyncIterator in value
}
