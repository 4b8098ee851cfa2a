// A random linear fountain over GF(2^16). Any bytes serve as an index, and seed one symbol's factors.
import { createHash } from 'node:crypto'
import { concat } from '../base/bytes.ts'
import { ensure, present } from '../base/errors.ts'
import { sum } from '../base/lists.ts'
import { cut } from './buffers.ts'
import { BLOCK_BYTES } from './jobs/combinations.ts'
import { Kernel } from './kernel.ts'
import { DIGEST_BYTES } from './merkle.ts'
import { runJob } from './pool.ts'

export { BLOCK_BYTES }

export interface FountainSymbol {
  index: Uint8Array
  data: Uint8Array
}

/** A false symbol has the true one's fingerprint with odds of 2^-16 for each. */
const FINGERPRINT_BLOCKS = 4
export const FINGERPRINT_BYTES = FINGERPRINT_BLOCKS * BLOCK_BYTES
/** Adding a multiple of a byte costs about this much of hashing it. */
const COST_OF_A_PRODUCT = 1 / 16

function factorsOf(index: Uint8Array, count: number): Uint8Array {
  return createHash('shake256', { outputLength: 2 * count })
    .update('holdfast/1/fountain\0')
    .update(index)
    .digest()
}

/** The code for sources of `needed` symbols, of which almost any `needed` give the source back. */
export class Fountain {
  readonly needed: number

  constructor(needed: number) {
    ensure(
      Number.isInteger(needed) && needed >= 1 && needed <= 256,
      'INVALID_INPUT',
      'A fountain has 1 to 256 source symbols',
    )
    this.needed = needed
  }

  /** The length of `source` is a multiple of `needed` blocks. */
  async encode(
    source: Uint8Array,
    indexes: readonly Uint8Array[],
    signal?: AbortSignal,
  ): Promise<Uint8Array[]> {
    const { symbols } = await this.#combine([source], this.#rows(indexes), 'symbols', signal)
    return cut(symbols, source.length / this.needed)
  }

  /** The BLAKE2b-256 leaf hashes of the symbols, with the symbols themselves if `wants` is `both`. */
  async digest(
    source: Uint8Array,
    indexes: readonly Uint8Array[],
    wants: 'digests' | 'both',
    signal?: AbortSignal,
  ): Promise<{ symbols: Uint8Array[]; digests: Uint8Array[] }> {
    const { symbols, digests } = await this.#combine([source], this.#rows(indexes), wants, signal)
    return { symbols: cut(symbols, source.length / this.needed), digests: cut(digests, DIGEST_BYTES) }
  }

  hasFullRank(indexes: readonly Uint8Array[]): boolean {
    return this.#invert(indexes) !== undefined
  }

  /** Uses the first symbols that have full rank, and gives `undefined` if all of them lack it. It checks nothing. */
  async decode(symbols: readonly FountainSymbol[], signal?: AbortSignal): Promise<Uint8Array | undefined> {
    const alike = symbols.every(({ data }) => data.length === symbols[0]?.data.length)
    ensure(alike, 'INVALID_INPUT', 'The symbols differ in length')
    const inverse = this.#invert(symbols.map(({ index }) => index))
    if (inverse === undefined) return undefined
    const used = inverse.used.map((at) => present(symbols[at]).data)
    return (await this.#combine(used, inverse.factors, 'symbols', signal)).symbols
  }

  #rows(indexes: readonly Uint8Array[]): Uint8Array {
    return concat(indexes.map((index) => factorsOf(index, this.needed)))
  }

  #combine(
    input: Uint8Array[],
    factors: Uint8Array,
    wants: 'symbols' | 'digests' | 'both',
    signal: AbortSignal | undefined,
  ): Promise<{ symbols: Uint8Array; digests: Uint8Array }> {
    const sources = this.needed
    const symbolBytes = sum(input.map(({ length }) => length)) / sources
    ensureBlocks(symbolBytes)
    const cost = (factors.length / 2) * symbolBytes * COST_OF_A_PRODUCT + sources * symbolBytes
    return runJob(
      { name: 'combineSymbols', parameters: { factors, sources, symbolBytes, wants }, input, cost },
      signal,
    )
  }

  /** Reduces the rows beside an identity matrix, which so records how each source symbol is made of them. */
  #invert(indexes: readonly Uint8Array[]): { used: number[]; factors: Uint8Array } | undefined {
    const { needed } = this
    const width = needed + indexes.length
    return Kernel.run((kernel) => {
      const matrix = kernel.allocate(2 * width * indexes.length)
      const rows = cut(kernel.view(matrix, 2 * width * indexes.length), 2 * width)
      for (const [at, row] of rows.entries()) {
        row.fill(0).set(factorsOf(present(indexes[at]), needed))
        row[2 * (needed + at)] = 1
      }
      const used: number[] = []
      const rowOfSource: Uint8Array[] = []
      for (let at = 0; at < rows.length && used.length < needed; at++) {
        const source = kernel.wasm.eliminate(matrix, rows.length, width, needed, at)
        if (source < 0) continue
        used.push(at)
        rowOfSource[source] = present(rows[at])
      }
      if (used.length < needed) return undefined
      const factors = new Uint8Array(2 * needed * needed)
      let filled = 0
      for (const row of rowOfSource) {
        for (const at of used)
          for (const half of [0, 1]) factors[filled++] = present(row[2 * (needed + at) + half])
      }
      return { used, factors }
    })
  }
}

/**
 * A short linear summary of each symbol. Encoding the fingerprints of a source's symbols gives the
 * fingerprints of its encoded ones. It binds only a symbol that was fixed before `challenge` was known.
 */
export async function fingerprints(
  symbols: Uint8Array[],
  challenge: Uint8Array,
  signal?: AbortSignal,
): Promise<Uint8Array[]> {
  const symbolBytes = symbols[0]?.length ?? 0
  ensureBlocks(symbolBytes)
  const sources = symbolBytes / BLOCK_BYTES
  const parameters = {
    factors: factorsOf(challenge, FINGERPRINT_BLOCKS * sources),
    sources,
    symbolBytes: BLOCK_BYTES,
  }
  const cost = 2 * symbols.length * symbolBytes
  return (await runJob({ name: 'foldSymbols', parameters, input: symbols, cost }, signal)).folded
}

function ensureBlocks(symbolBytes: number): void {
  const whole = symbolBytes > 0 && symbolBytes % BLOCK_BYTES === 0
  ensure(whole, 'INVALID_INPUT', `A fountain's symbols are a multiple of ${BLOCK_BYTES} bytes long`)
}
