import crc32c from 'crc-32/crc32c.js'

/** How a checked stretch of a file was found. A `corrected` one had one wrong bit, and is right again in memory. */
export type Condition = 'intact' | 'corrected' | 'damaged'

const POLYNOMIAL = 0x82f63b78
const MASK_DELTA = 0xa282ead8

export function crcOf(bytes: Uint8Array, soFar = 0): number {
  return crc32c.buf(bytes, soFar) >>> 0
}

/** LevelDB stores each CRC-32C in this disguise. */
export function masked(crc: number): number {
  return (((crc >>> 15) | (crc << 17)) + MASK_DELTA) >>> 0
}

/** Checks bytes against their stored checksum, and corrects them in place if one bit explains the difference. */
export function checkAndCorrect(bytes: Buffer, stored: number): Condition {
  const crc = crcOf(bytes)
  const wrongInStored = masked(crc) ^ stored
  if (wrongInStored === 0) return 'intact'
  if ((wrongInStored & (wrongInStored - 1)) === 0) return 'corrected'

  // A CRC is linear, so a wrong bit changes it by an amount that depends only on its distance from the end.
  const rotated = stored - MASK_DELTA
  const difference = crc ^ ((rotated >>> 17) | (rotated << 15))
  for (let bit = 8 * bytes.length - 1, change = 1; bit >= 0; bit--) {
    change = (change >>> 1) ^ (change & 1 ? POLYNOMIAL : 0)
    if (change !== difference) continue
    bytes.writeUInt8(bytes.readUInt8(bit >> 3) ^ (1 << (bit & 7)), bit >> 3)
    return 'corrected'
  }
  return 'damaged'
}
