import { joinInto, unsetBytes } from '../base/bytes.ts'
import { range, sum } from '../base/lists.ts'

/** Unlike `concat`, it never shares Node's buffer pool, so the result can move to another thread. */
export function joined(parts: readonly Uint8Array[]): Uint8Array {
  const bytes = unsetBytes(sum(parts.map((part) => part.length)))
  joinInto(bytes, parts)
  return bytes
}

/** Views of equal length. */
export function cut(bytes: Uint8Array, length: number): Uint8Array[] {
  return range(bytes.length / length).map((index) => bytes.subarray(index * length, (index + 1) * length))
}
