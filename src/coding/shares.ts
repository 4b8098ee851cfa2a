// The plain Reed-Solomon code: any `needed` of `total` shares give the bytes back. Nothing here
// can tell a false share, so callers check the shares or the result against a hash.
import { MiB } from '../base/bytes.ts'
import { ensure } from '../base/errors.ts'
import { joined } from './buffers.ts'
import { isIndex, MAX_SHARDS } from './geometry.ts'
import type { Code } from './jobs/lines.ts'
import { runJob } from './pool.ts'
import { choose } from './recovery.ts'

/** All the shares lie in one kernel's memory together. */
const MAX_TOTAL_BYTES = 1024 * MiB

export function shareBytes(length: number, needed: number): number {
  return 2 * Math.ceil(Math.max(length, 1) / (2 * needed))
}

function codeOf(length: number, needed: number, total: number): Code {
  ensure(
    Number.isInteger(needed) &&
      Number.isInteger(total) &&
      needed >= 1 &&
      needed <= total &&
      total <= MAX_SHARDS,
    'INVALID_INPUT',
    `Shares need whole numbers with 1 ≤ needed ≤ total ≤ ${MAX_SHARDS}`,
  )
  ensure(Number.isInteger(length) && length >= 0, 'INVALID_INPUT', 'A length must be a whole number of bytes')
  const symbolBytes = shareBytes(length, needed)
  ensure(total * symbolBytes <= MAX_TOTAL_BYTES, 'TOO_LARGE', 'The shares would take more than 1 GiB')
  return { needed, total, symbolBytes }
}

/** The first `needed` shares are the bytes themselves, padded with zeros. */
export async function encodeShares(bytes: Uint8Array, needed: number, total: number): Promise<Uint8Array[]> {
  ensure(bytes instanceof Uint8Array, 'INVALID_INPUT', 'The bytes to encode must be a Uint8Array')
  const code = codeOf(bytes.length, needed, total)
  const cost = total * code.symbolBytes
  return (await runJob({ name: 'extendLine', parameters: code, input: [bytes], cost })).symbols
}

export async function decodeShares(
  shares: ReadonlyMap<number, Uint8Array>,
  needed: number,
  total: number,
  length: number,
): Promise<Uint8Array> {
  return (await recoverLine(codeOf(length, needed, total), shares, 'shares')).subarray(0, length)
}

/** The source symbols of one code word, from symbols by position. `what` names them in errors. */
export async function recoverLine(
  code: Code,
  symbols: ReadonlyMap<number, Uint8Array>,
  what: string,
  signal?: AbortSignal,
): Promise<Uint8Array> {
  const { needed, total, symbolBytes } = code
  for (const [position, symbol] of symbols) {
    ensure(
      isIndex(position, total) && symbol instanceof Uint8Array && symbol.length === symbolBytes,
      'INVALID_INPUT',
      `The ${what} must have indices below ${total} and ${symbolBytes} bytes each`,
    )
  }
  const { positions, parts, isSource } = choose(symbols, needed, what)
  if (isSource) return joined(parts)
  const parameters = { code, positions, lines: 1, transpose: false }
  // Locating the erasures takes time that grows with the square of the length.
  const cost = total * (symbolBytes + 2 * total)
  return (await runJob({ name: 'recoverLines', parameters, input: parts, cost }, signal)).source
}
