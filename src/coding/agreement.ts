// Finds true symbols of a fountain among false ones, by information set decoding on their fingerprints.
//
// Any K symbols fix a source, and if they are true, all the other true ones agree with it. A walk swaps
// one of the K at each step, which costs one pivot in a small matrix, until others agree.
import { randomBytes } from 'node:crypto'
import { setImmediate as nextTurn } from 'node:timers/promises'
import { present } from '../base/errors.ts'
import { range, shuffled } from '../base/lists.ts'
import { throwIfAborted } from '../base/signals.ts'
import { cut } from './buffers.ts'
import { BLOCK_BYTES, factorsOf, FINGERPRINT_BYTES, fingerprints, type FountainSymbol } from './fountain.ts'
import { Kernel } from './kernel.ts'

/** A guess that the `trusted` symbols, fewer than K, are true, and that enough others are among the `open`. */
export interface Lead<T> {
  trusted: readonly T[]
  open: readonly T[]
}

/** The elements to which a fingerprint is condensed. */
const CHECKS = 3
/** Liars can make one more symbol agree by chance once in 65,536 tries, which is too often. */
const CONFIRMATIONS = 2
/** Of all the walks together, as a power of two. */
const MAX_STEP_BITS = 20
const STEPS_PER_TURN = 1024
/** Well within the width that the kernel's `pivot` takes. */
const MAX_OPEN = 512

/** Yields sets of symbols that all encode one source, which may still be a false one. No set comes twice. */
export async function* agreeingSets<T extends FountainSymbol>(
  needed: number,
  symbols: readonly T[],
  leads: readonly Lead<T>[],
  signal: AbortSignal,
): AsyncGenerator<T[]> {
  const columns = await columnsOf(needed, symbols, signal)
  const walks = leads.flatMap((lead) => Walk.from(needed, lead, columns) ?? [])
  const seen = new Set<string>()
  const turns = Math.max(walks.length, 2 ** Math.min(MAX_STEP_BITS, symbols.length) / STEPS_PER_TURN)
  for (let turn = 0; turn < turns && walks.length > 0; turn++) {
    for (const set of present(walks[turn % walks.length]).advance(STEPS_PER_TURN)) {
      const key = symbols.map((symbol) => Number(set.includes(symbol))).join('')
      if (!seen.has(key)) yield set
      seen.add(key)
    }
    await nextTurn()
    throwIfAborted(signal)
  }
}

/** For each symbol its checks, under a challenge that nobody else learns, and then its factors. */
async function columnsOf<T extends FountainSymbol>(
  needed: number,
  symbols: readonly T[],
  signal: AbortSignal,
): Promise<Map<T, number[]>> {
  const prints = await fingerprints(
    symbols.map(({ data }) => data),
    randomBytes(32),
    signal,
  )
  const factors = cut(
    factorsOf(
      symbols.map(({ index }) => index),
      needed,
    ),
    2 * needed,
  )
  return Kernel.run((kernel) => {
    const print = kernel.allocate(FINGERPRINT_BYTES)
    const weights = range(CHECKS).map(() => kernel.allocate(FINGERPRINT_BYTES))
    for (const at of weights) kernel.write(at, FINGERPRINT_BYTES, [randomBytes(FINGERPRINT_BYTES)])
    const columnOf = (at: number): number[] => {
      kernel.write(print, FINGERPRINT_BYTES, [present(prints[at])])
      const checks = weights.map((each) => kernel.wasm.weigh(print, FINGERPRINT_BYTES / BLOCK_BYTES, each))
      return [...checks, ...new Uint16Array(present(factors[at]).slice().buffer)]
    }
    return new Map(symbols.map((symbol, at) => [symbol, columnOf(at)]))
  })
}

/**
 * The matrix has a column for each open symbol. Below the checks is a row for each open symbol of the K,
 * and the rows are reduced, so the checks of a symbol are zero just if it agrees with the K.
 */
class Walk<T> {
  readonly #lead: Lead<T>
  readonly #matrix: Uint16Array

  private constructor(lead: Lead<T>, matrix: Uint16Array) {
    this.#lead = lead
    this.#matrix = matrix
  }

  /** `undefined` if the symbols are too few to confirm anything. */
  static from<T>(needed: number, lead: Lead<T>, columns: ReadonlyMap<T, number[]>): Walk<T> | undefined {
    const { trusted } = lead
    const open = shuffled(lead.open).slice(0, MAX_OPEN)
    const all = [...trusted, ...open].map((symbol) => present(columns.get(symbol)))
    if (all.length < needed + CONFIRMATIONS) return undefined
    const elements = Uint16Array.from(
      range(CHECKS + needed).flatMap((row) => all.map((column) => present(column[row]))),
    )
    const kept = withMatrix(elements, (kernel, address, matrix) => {
      const rows = range(CHECKS)
      for (const row of range(needed).map((at) => CHECKS + at)) {
        const column = kernel.wasm.eliminate(address, CHECKS + needed, all.length, all.length, row)
        if (column >= trusted.length) rows.push(row)
      }
      return rows.flatMap((row) => [
        ...matrix.subarray(row * all.length + trusted.length, (row + 1) * all.length),
      ])
    })
    return new Walk({ trusted, open }, Uint16Array.from(kept))
  }

  /** The sets that it passes, without repeating one from step to step. */
  advance(steps: number): T[][] {
    const { trusted, open } = this.#lead
    const width = open.length
    const rows = this.#matrix.length / width
    return withMatrix(this.#matrix, (kernel, address, matrix) => {
      const sets = new Map<string, T[]>()
      const agrees = (column: number): boolean => {
        for (let row = 0; row < CHECKS; row++) if (matrix[row * width + column] !== 0) return false
        return true
      }
      for (let step = 0; step < steps; step++) {
        let agreeing = 0
        for (let column = 0; column < width; column++) if (agrees(column)) agreeing++
        if (agreeing >= rows - CHECKS + CONFIRMATIONS) {
          const columns = range(width).filter(agrees)
          sets.set(columns.join(), [...trusted, ...columns.map((column) => present(open[column]))])
        }
        const [row, column] = [CHECKS + below(rows - CHECKS), below(width)]
        if (matrix[row * width + column] !== 0) kernel.wasm.pivot(address, rows, width, row, column)
      }
      return [...sets.values()]
    })
  }
}

/** Lends the kernel a copy of `elements`, and copies the changes back. */
function withMatrix<R>(
  elements: Uint16Array,
  work: (kernel: Kernel, address: number, matrix: Uint16Array) => R,
): R {
  return Kernel.run((kernel) => {
    const address = kernel.allocate(elements.byteLength)
    const matrix = new Uint16Array(kernel.wasm.memory.buffer, address, elements.length)
    matrix.set(elements)
    const result = work(kernel, address, matrix)
    elements.set(matrix)
    return result
  })
}

function below(bound: number): number {
  return Math.floor(Math.random() * bound)
}
