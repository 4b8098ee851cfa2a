import { asPlainBytes } from '../base/bytes.ts'
import { range } from '../base/lists.ts'

/** Saves clearing bytes that the caller is sure to overwrite. */
export function unsetBytes(length: number): Uint8Array {
  return asPlainBytes(Buffer.allocUnsafeSlow(length))
}

/** Returns how many bytes it wrote. */
export function joinInto(target: Uint8Array, parts: readonly Uint8Array[]): number {
  let filled = 0
  for (const part of parts) {
    target.set(part, filled)
    filled += part.length
  }
  return filled
}

/** Views of equal length. */
export function cut(bytes: Uint8Array, length: number): Uint8Array[] {
  return range(bytes.length / length).map((index) => bytes.subarray(index * length, (index + 1) * length))
}
