import { asBuffer } from '../base/bytes.ts'

const BITS = 64n

/**
 * −log2(u) with 64 fractional bits, for the u in (0, 1) that the first 8 bytes of `random` give.
 * It uses integers alone, because `Math.log` may differ between platforms.
 */
export function negativeLog(random: Uint8Array): bigint {
  // u = odd / 2^65 is never 0 or 1.
  const odd = 2n * asBuffer(random).readBigUInt64BE() + 1n
  const exponent = BigInt(odd.toString(2).length - 1)
  let mantissa = (odd << BITS) >> exponent
  let log = exponent
  // Squaring doubles the logarithm, which moves its next bit in front of the point.
  for (let bit = 0n; bit < BITS; bit++) {
    mantissa = (mantissa * mantissa) >> BITS
    const carry = mantissa >> (BITS + 1n)
    mantissa >>= carry
    log = 2n * log + carry
  }
  return ((BITS + 1n) << BITS) - log
}

/** The entry with the highest ln(u) / stake, and so each with a chance in proportion to its stake. */
export function winnerOf<T extends { output: Uint8Array; stake: number }>(entries: readonly T[]): T {
  return entries
    .map((entry) => ({ entry, cost: negativeLog(entry.output), stake: BigInt(entry.stake) }))
    .reduce((best, next) => (next.cost * best.stake < best.cost * next.stake ? next : best)).entry
}
