import { NO_BYTES, unsetBytes } from './bytes.ts'

/**
 * Cuts a stream into pieces of `length` bytes and a shorter last one; an empty stream gives one empty
 * piece. The pieces are copies, since a source may fill the same buffer again.
 */
export async function* inSegments(
  chunks: AsyncIterable<Uint8Array>,
  length: number,
): AsyncGenerator<Uint8Array> {
  let segment = NO_BYTES
  let filled = 0
  let isFirst = true
  for await (const chunk of chunks) {
    for (let taken = 0; taken < chunk.length;) {
      const part = chunk.subarray(taken, taken + length - filled)
      if (filled + part.length > segment.length) {
        // Most files are small, so the first segment grows as it fills.
        const grown = unsetBytes(
          isFirst ? Math.min(length, Math.max(filled + part.length, 2 * filled)) : length,
        )
        grown.set(segment.subarray(0, filled))
        segment = grown
      }
      segment.set(part, filled)
      filled += part.length
      taken += part.length
      if (filled < length) continue
      yield segment
      segment = NO_BYTES
      filled = 0
      isFirst = false
    }
  }
  if (filled > 0 || isFirst) yield segment.subarray(0, filled)
}
