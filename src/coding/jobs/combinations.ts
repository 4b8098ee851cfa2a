// Jobs of the fountain codes. Factors are 16-bit, little-endian, and come row by row.
import type { Address, Kernel } from '../kernel.ts'
import { DIGEST_BYTES } from '../merkle.ts'

/** A fountain's symbols are a whole number of these. */
export const BLOCK_BYTES = 256

export interface Combining {
  factors: Uint8Array
  sources: number
  symbolBytes: number
}

/** Gives the function that combines the symbols in its parts, always into the same place. */
function prepare(
  kernel: Kernel,
  { factors, sources, symbolBytes }: Combining,
): { outputs: number; combine: (parts: Uint8Array[]) => Address } {
  const outputs = factors.length / (2 * sources)
  const matrix = kernel.allocate(factors.length)
  const from = kernel.allocate(sources * symbolBytes)
  const to = kernel.allocate(outputs * symbolBytes)
  const room = kernel.allocate(kernel.wasm.combineRoom(sources, outputs))
  kernel.write(matrix, factors.length, [factors])
  const combine = (parts: Uint8Array[]): Address => {
    kernel.write(from, sources * symbolBytes, parts)
    kernel.wasm.combine(matrix, symbolBytes, from, sources, to, outputs, room)
    return to
  }
  return { outputs, combine }
}

/** The combinations end to end, or their digests, or both. */
export function combineSymbols(
  kernel: Kernel,
  job: Combining & { wants: 'symbols' | 'digests' | 'both' },
  source: Uint8Array[],
): { symbols: Uint8Array; digests: Uint8Array } {
  const { outputs, combine } = prepare(kernel, job)
  const symbols = combine(source)
  const hashed = job.wants === 'symbols' ? 0 : outputs
  const digests = kernel.allocate(hashed * DIGEST_BYTES)
  kernel.wasm.hashLeaves(symbols, job.symbolBytes, hashed, 1, 0, digests)
  return {
    symbols: kernel.read(symbols, job.wants === 'digests' ? 0 : outputs * job.symbolBytes),
    digests: kernel.read(digests, hashed * DIGEST_BYTES),
  }
}

/** Combines the blocks within each symbol, all with the same factors. */
export function foldSymbols(kernel: Kernel, job: Combining, symbols: Uint8Array[]): { folded: Uint8Array[] } {
  const { outputs, combine } = prepare(kernel, job)
  return { folded: symbols.map((symbol) => kernel.read(combine([symbol]), outputs * job.symbolBytes)) }
}
