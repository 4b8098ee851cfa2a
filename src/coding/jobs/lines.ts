// Jobs on the one-dimensional code. A line is one code word: a row, a column or a set of shares.
import { present } from '../../base/errors.ts'
import { range } from '../../base/lists.ts'
import type { Address, Kernel } from '../kernel.ts'
import { DIGEST_BYTES, heightOf } from '../merkle.ts'

export interface Code {
  needed: number
  total: number
  symbolBytes: number
}

/** Lays out a whole line from its source symbols. */
function extended(kernel: Kernel, { needed, total, symbolBytes }: Code, source: Uint8Array[]): Address {
  const line = kernel.allocate(total * symbolBytes)
  kernel.write(line, needed * symbolBytes, source)
  kernel.wasm.extend(
    needed,
    total,
    total,
    line + needed * symbolBytes,
    symbolBytes,
    symbolBytes,
    line,
    symbolBytes,
    1,
    0,
  )
  return line
}

function leavesOf(kernel: Kernel, { total, symbolBytes }: Code, line: Address): Address {
  const leaves = kernel.allocate(total * DIGEST_BYTES)
  kernel.wasm.hashLeaves(line, symbolBytes, total, 1, 0, leaves)
  return leaves
}

function symbolsAt(kernel: Kernel, { symbolBytes }: Code, line: Address, positions: number[]): Uint8Array[] {
  return positions.map((position) => kernel.read(line + position * symbolBytes, symbolBytes))
}

export function extendLine(kernel: Kernel, code: Code, source: Uint8Array[]): { symbols: Uint8Array[] } {
  return { symbols: symbolsAt(kernel, code, extended(kernel, code, source), range(code.total)) }
}

/** The Merkle root of each sliver, joined. */
export function hashSlivers(kernel: Kernel, codes: Code[], slivers: Uint8Array[]): { roots: Uint8Array } {
  const roots = kernel.allocate(codes.length * DIGEST_BYTES)
  for (const [index, code] of codes.entries()) {
    const leaves = leavesOf(kernel, code, extended(kernel, code, [present(slivers[index])]))
    const root = roots + index * DIGEST_BYTES
    kernel.wasm.foldTrees(heightOf(code.total), leaves, code.total, DIGEST_BYTES, 1, 0, root)
  }
  return { roots: kernel.read(roots, codes.length * DIGEST_BYTES) }
}

/** Some symbols of a sliver's line, and the hashed leaves from which their proofs follow. */
export function proveSymbols(
  kernel: Kernel,
  { code, positions }: { code: Code; positions: number[] },
  sliver: Uint8Array[],
): { symbols: Uint8Array[]; leaves: Uint8Array } {
  const line = extended(kernel, code, sliver)
  const leaves = kernel.read(leavesOf(kernel, code, line), code.total * DIGEST_BYTES)
  return { symbols: symbolsAt(kernel, code, line, positions), leaves }
}

export interface Recovery {
  code: Code
  /** For each source symbol: its own position, or that of the recovery symbol given in its place. */
  positions: number[]
  lines: number
  /** Whether to return the source line by line, and not position by position as it came. */
  transpose: boolean
}

/** Each part of the input holds one position's symbol of every line. */
export function recoverLines(
  kernel: Kernel,
  { code: { needed, total, symbolBytes }, positions, lines, transpose }: Recovery,
  known: Uint8Array[],
): { source: Uint8Array } {
  const step = lines * symbolBytes
  const length = needed * step
  const symbols = kernel.allocate(length)
  kernel.write(symbols, length, known)
  if (positions.some((position) => position >= needed)) {
    const list = kernel.allocate(2 * needed)
    kernel.write(list, 2 * needed, [Uint8Array.from(positions.flatMap((p) => [p & 0xff, p >> 8]))])
    kernel.wasm.recover(needed, total, list, symbolBytes, symbols, step, lines, symbolBytes)
  }
  if (!transpose) return { source: kernel.read(symbols, length) }
  const byLine = kernel.allocate(length)
  for (const line of range(lines)) {
    const offset = line * symbolBytes
    kernel.wasm.pack(symbols + offset, step, needed, symbolBytes, byLine + needed * offset)
  }
  return { source: kernel.read(byLine, length) }
}
