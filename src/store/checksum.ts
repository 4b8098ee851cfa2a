import { crc32 } from 'node:zlib'
import { asBuffer } from '../base/bytes.ts'

export const CHECKSUM_BYTES = 4

export function checksum(bytes: Uint8Array): number {
  return bytes.length === 0 ? 0 : crc32(bytes)
}

export function withChecksum(bytes: Uint8Array): Uint8Array {
  const stored = Buffer.allocUnsafe(bytes.length + CHECKSUM_BYTES)
  stored.set(bytes)
  stored.writeUInt32LE(checksum(bytes), bytes.length)
  return stored
}

/** Undoes `withChecksum`. Gives `undefined` for bytes that have changed. */
export function ifIntact(stored: Uint8Array): Uint8Array | undefined {
  const length = stored.length - CHECKSUM_BYTES
  const bytes = stored.subarray(0, length)
  return length >= 0 && asBuffer(stored).readUInt32LE(length) === checksum(bytes) ? bytes : undefined
}
