import { Readable } from 'node:stream'
import { concat } from '../base/bytes.ts'
import { ensure } from '../base/errors.ts'
import { sum } from '../base/lists.ts'
import { throwIfAborted } from '../base/signals.ts'
import type { ProgressMeter } from './progress.ts'
import type { ByteRange, OpenFile } from './storage-class.ts'

export interface Reading {
  signal: AbortSignal
  meter?: ProgressMeter
}

/** The file from `start` on. */
export async function* readReporting(
  file: OpenFile,
  { signal, meter }: Reading,
  start = 0,
): AsyncGenerator<Uint8Array> {
  meter?.begin(file.size, start)
  for await (const bytes of file.read({ start, end: file.size }, signal)) {
    throwIfAborted(signal)
    meter?.advance(bytes.length)
    if (bytes.length > 0) yield bytes
  }
}

/** The part of a file that a user asked for. Its end may lie past the file's. */
export function partOf(file: OpenFile, { start = 0, end = Infinity }: Partial<ByteRange> = {}): OpenFile {
  ensure(
    start <= Math.min(end, file.size),
    'INVALID_INPUT',
    `The range starts at ${start}, past its own end or the file's (${file.size})`,
  )
  return {
    size: Math.min(end, file.size) - start,
    attributes: file.attributes,
    read: (range, signal) => file.read({ start: start + range.start, end: start + range.end }, signal),
  }
}

export function inMemory(bytes: Uint8Array): OpenFile {
  return { size: bytes.length, read: ({ start, end }) => Readable.from([bytes.subarray(start, end)]) }
}

/** Files end to end, as one. */
export function joined(files: readonly OpenFile[]): OpenFile {
  return {
    size: sum(files.map(({ size }) => size)),
    async *read(range, signal) {
      let offset = 0
      for (const file of files) {
        const part = {
          start: Math.max(0, range.start - offset),
          end: Math.min(file.size, range.end - offset),
        }
        if (part.start < part.end) yield* file.read(part, signal)
        offset += file.size
      }
    },
  }
}

export async function readRange(file: OpenFile, range: ByteRange, signal: AbortSignal): Promise<Uint8Array> {
  const chunks = []
  for await (const chunk of file.read(range, signal)) chunks.push(chunk)
  return concat(chunks)
}
