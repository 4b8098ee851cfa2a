// A random linear fountain over GF(2^16). Any bytes serve as an index, and seed one symbol's factors.
import sodium from 'sodium-native'
import { KiB, u64, utf8 } from '../base/bytes.ts'
import { ensure, present } from '../base/errors.ts'
import { sum } from '../base/lists.ts'
import { throwIfAborted } from '../base/signals.ts'
import { cut } from './buffers.ts'
import { BLOCK_BYTES } from './jobs/combinations.ts'
import { runHere } from './jobs/index.ts'
import { Kernel } from './kernel.ts'
import { DIGEST_BYTES } from './merkle.ts'
import { runJob } from './pool.ts'

export { BLOCK_BYTES }

export interface FountainSymbol {
  index: Uint8Array
  data: Uint8Array
}

/** Which of the given symbols are used, and how each source symbol is made of them. */
interface Inverse {
  used: number[]
  factors: Uint8Array
}

/** A false symbol has the true one's fingerprint with odds of 2^-16 for each. */
const FINGERPRINT_BLOCKS = 4
export const FINGERPRINT_BYTES = FINGERPRINT_BLOCKS * BLOCK_BYTES
/** Adding a multiple of a byte costs about this much of hashing it. */
const COST_OF_A_PRODUCT = 1 / 24
/** Under a millisecond, of which the trip to a thread would add half. */
const INLINE_COST = 768 * KiB
const TAG = utf8('holdfast/1/fountain\0')
const DRAW_BYTES = 64

/** A row of `count` factors for each index: BLAKE2b-512 of a tag, a counter and the index. */
export function factorsOf(indexes: readonly Uint8Array[], count: number): Uint8Array {
  const rowBytes = 2 * count
  const factors = new Uint8Array(indexes.length * rowBytes + DRAW_BYTES)
  for (const [row, index] of indexes.entries()) {
    for (let draw = 0; draw * DRAW_BYTES < rowBytes; draw++) {
      const start = row * rowBytes + draw * DRAW_BYTES
      sodium.crypto_generichash_batch(factors.subarray(start, start + DRAW_BYTES), [TAG, u64(draw), index])
    }
  }
  return factors.subarray(0, indexes.length * rowBytes)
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
    const { symbols } = await this.#combine([source], factorsOf(indexes, this.needed), 'symbols', signal)
    return cut(symbols, source.length / this.needed)
  }

  /** The BLAKE2b-256 leaf hashes of the symbols, with the symbols themselves if `wants` is `both`. */
  async digest(
    source: Uint8Array,
    indexes: readonly Uint8Array[],
    wants: 'digests' | 'both',
    signal?: AbortSignal,
  ): Promise<{ symbols: Uint8Array[]; digests: Uint8Array[] }> {
    const { symbols, digests } = await this.#combine([source], factorsOf(indexes, this.needed), wants, signal)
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

  async #combine(
    input: Uint8Array[],
    factors: Uint8Array,
    wants: 'symbols' | 'digests' | 'both',
    signal: AbortSignal | undefined,
  ): Promise<{ symbols: Uint8Array; digests: Uint8Array }> {
    const sources = this.needed
    const symbolBytes = sum(input.map(({ length }) => length)) / sources
    ensureBlocks(symbolBytes)
    const outputBytes = (factors.length / 2 / sources) * symbolBytes
    const hashed = wants === 'symbols' ? 0 : outputBytes
    const cost = sources * (outputBytes * COST_OF_A_PRODUCT + symbolBytes) + hashed
    const parameters = { factors, sources, symbolBytes, wants }
    if (cost > INLINE_COST) return runJob({ name: 'combineSymbols', parameters, input, cost }, signal)
    throwIfAborted(signal)
    return runHere('combineSymbols', parameters, input)
  }

  /** The first `needed` nearly always do, and each row more adds to the work. */
  #invert(indexes: readonly Uint8Array[]): Inverse | undefined {
    if (indexes.length < this.needed) return undefined
    return this.#reduce(indexes.slice(0, this.needed)) ?? this.#reduce(indexes)
  }

  /** Reduces the rows beside an identity matrix, which so records how each source symbol is made of them. */
  #reduce(indexes: readonly Uint8Array[]): Inverse | undefined {
    const { needed } = this
    const width = needed + indexes.length
    const given = cut(factorsOf(indexes, needed), 2 * needed)
    return Kernel.run((kernel) => {
      const matrix = kernel.allocate(2 * width * indexes.length)
      const rows = cut(kernel.view(matrix, 2 * width * indexes.length), 2 * width)
      for (const [at, row] of rows.entries()) {
        row.fill(0).set(present(given[at]))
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
        for (const at of used) {
          factors[filled++] = row[2 * (needed + at)] ?? 0
          factors[filled++] = row[2 * (needed + at) + 1] ?? 0
        }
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
    factors: factorsOf([challenge], FINGERPRINT_BLOCKS * sources),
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
