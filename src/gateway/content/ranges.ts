import { randomUUID } from 'node:crypto'
import { utf8 } from '../../base/bytes.ts'
import { sum } from '../../base/lists.ts'
import { inMemory, joined, partOf } from '../../files/ranges.ts'
import type { ByteRange, OpenFile } from '../../files/storage-class.ts'

const MAX_RANGES = 32

/**
 * The parts of a `Range` header that lie in the file: none if it is malformed or cannot be met, and
 * `undefined` if the whole file should be sent.
 */
export function parseRanges(header: string | undefined, size: number): ByteRange[] | undefined {
  const specs = /^bytes=(.*)$/i.exec(header ?? '')?.[1]?.split(',')
  if (specs === undefined) return undefined
  if (specs.length > MAX_RANGES) return []
  const ranges = []
  for (const spec of specs) {
    const [, first = '', last = ''] = /^\s*(\d*)-(\d*)\s*$/.exec(spec) ?? []
    if (first + last === '' || (first && last && Number(last) < Number(first))) return []
    const range = first
      ? { start: Number(first), end: last ? Math.min(size, Number(last) + 1) : size }
      : { start: Math.max(0, size - Number(last)), end: size }
    if (range.start < range.end) ranges.push(range)
  }
  // Overlapping ranges must not make the answer longer than the file.
  return sum(ranges.map(({ start, end }) => end - start)) > size ? undefined : ranges
}

export function contentRange({ start, end }: ByteRange, size: number): string {
  return `bytes ${start}-${end - 1}/${size}`
}

/** Several ranges as one `multipart/byteranges` body. */
export function multipartOf(
  file: OpenFile,
  ranges: ByteRange[],
  type: string,
): { body: OpenFile; type: string } {
  const boundary = randomUUID()
  const parts = ranges.flatMap((range) => [
    literal(
      `--${boundary}\r\ncontent-type: ${type}\r\ncontent-range: ${contentRange(range, file.size)}\r\n\r\n`,
    ),
    partOf(file, range),
    literal('\r\n'),
  ])
  const body = joined([...parts, literal(`--${boundary}--\r\n`)])
  return { body, type: `multipart/byteranges; boundary=${boundary}` }
}

function literal(text: string): OpenFile {
  return inMemory(utf8(text))
}
