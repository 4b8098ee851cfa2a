// The keys under which a log lies on disk.
import { toHex } from '../../base/bytes.ts'

/** A height or a nonce, so that keys sort by it. Both have 32 bits, and the width is part of the stored format. */
export function numberKey(number: number): string {
  return String(number).padStart(10, '0')
}

export function bodyKey(height: number, blockId: Uint8Array): string {
  return `${numberKey(height)}/${toHex(blockId)}`
}

/** Of a body or a page. */
export function heightOfKey(key: string): number {
  return Number.parseInt(key, 10)
}
