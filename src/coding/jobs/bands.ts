// Encoding a blob. The matrix is cut into bands of columns, one for each thread, and a band is worked
// through in strips. A strip's width is a power of two, so it is one subtree of each row's tree.
import { unsetBytes } from '../../base/bytes.ts'
import { present } from '../../base/errors.ts'
import { range } from '../../base/lists.ts'
import { joined } from '../buffers.ts'
import { type BlobShape, lineOfPair, sliverBytes, sliversNeeded, symbolBytes } from '../geometry.ts'
import type { Address, Kernel } from '../kernel.ts'
import { DIGEST_BYTES, heightOf } from '../merkle.ts'

export interface Band {
  shape: BlobShape
  /** Bands meet at multiples of the strip width. */
  firstColumn: number
  endColumn: number
  keepSlivers: boolean
}

export interface EncodedBand {
  columnRoots: Uint8Array
  /** Strip by strip, the node that stands for the strip in each row's tree. */
  rowNodes: Uint8Array
  /** The first band has these, for all rows. */
  primary: Uint8Array[]
  /** The slivers of the band's columns. */
  secondary: Uint8Array[]
}

/** Shorter ones are packed in the kernel first, where a second copy costs less than a call for each. */
const LONG_SYMBOL_BYTES = 2048

/** At most 32 strips: small enough for the cache, and enough to share out evenly. */
export function stripWidth(shards: number): number {
  return 2 ** Math.max(0, heightOf(shards) - 5)
}

/** The part of the matrix that is in memory: the source rows at full length, and the other rows of one strip. */
class Matrix {
  readonly #kernel: Kernel
  readonly #shards: number
  readonly #symbolBytes: number
  readonly #sourceRows: number
  readonly #sourceColumns: number
  readonly #rowBytes: number
  readonly #top: Address
  readonly #strip: Address
  readonly #leaves: Address
  readonly #sliver: Address
  #stripStart = 0
  #stripWidth = 0

  constructor(kernel: Kernel, shape: BlobShape) {
    const { shards } = shape
    this.#kernel = kernel
    this.#shards = shards
    this.#symbolBytes = symbolBytes(shape)
    this.#sourceRows = sliversNeeded('primary', shards)
    this.#sourceColumns = sliversNeeded('secondary', shards)
    this.#rowBytes = shards * this.#symbolBytes
    this.#top = kernel.allocate(this.#sourceRows * this.#rowBytes)
    this.#strip = kernel.allocate(stripWidth(shards) * (shards - this.#sourceRows) * this.#symbolBytes)
    this.#leaves = kernel.allocate(stripWidth(shards) * shards * DIGEST_BYTES)
    this.#sliver = kernel.allocate(this.#sourceRows * this.#symbolBytes)
  }

  extendSourceRows(blob: Uint8Array, endColumn: number): void {
    const size = this.#symbolBytes
    const length = this.#sourceColumns * size
    for (const row of range(this.#sourceRows)) {
      const source = blob.subarray(row * length, (row + 1) * length)
      this.#kernel.write(this.#top + row * this.#rowBytes, length, [source])
    }
    const rows = [size, this.#top, size, this.#sourceRows, this.#rowBytes] as const
    this.#kernel.wasm.extend(this.#sourceColumns, this.#shards, endColumn, this.#top + length, size, ...rows)
  }

  extendStrip(firstColumn: number, width: number): void {
    const size = this.#symbolBytes
    this.#stripStart = firstColumn
    this.#stripWidth = width
    const columns = [size, this.#stripRow(0), this.#rowBytes, width, size] as const
    this.#kernel.wasm.extend(
      this.#sourceRows,
      this.#shards,
      this.#shards,
      this.#strip,
      width * size,
      ...columns,
    )
  }

  /** Each symbol is hashed once, for the trees of both its row and its column. */
  hashStrip(columnRoots: Address, rowNodes: Address): void {
    const { wasm } = this.#kernel
    const shards = this.#shards
    const width = this.#stripWidth
    const step = width * DIGEST_BYTES
    const size = this.#symbolBytes
    const rows = this.#sourceRows
    wasm.hashLeaves(this.#stripRow(0), size, width, rows, this.#rowBytes, this.#leaves)
    wasm.hashLeaves(this.#strip, size, width, shards - rows, width * size, this.#leaves + rows * step)
    wasm.foldTrees(heightOf(shards), this.#leaves, shards, step, width, DIGEST_BYTES, columnRoots)
    wasm.foldTrees(heightOf(stripWidth(shards)), this.#leaves, width, DIGEST_BYTES, shards, step, rowNodes)
  }

  /** Copies what the strip holds of the source columns into the primary slivers. */
  fillPrimary(slivers: Uint8Array[]): void {
    const size = this.#symbolBytes
    const columns = Math.min(this.#stripWidth, this.#sourceColumns - this.#stripStart)
    if (columns <= 0) return
    for (const [row, sliver] of slivers.entries()) {
      const piece = this.#kernel.view(this.#stripRow(row), columns * size)
      sliver.set(piece, this.#stripStart * size)
    }
  }

  secondarySliver(column: number): Uint8Array {
    const size = this.#symbolBytes
    const first = this.#top + column * size
    const rows = this.#sourceRows
    if (size >= LONG_SYMBOL_BYTES)
      return joined(range(rows).map((row) => this.#kernel.view(first + row * this.#rowBytes, size)))
    this.#kernel.wasm.pack(first, this.#rowBytes, rows, size, this.#sliver)
    return this.#kernel.read(this.#sliver, rows * size)
  }

  #stripRow(row: number): Address {
    const size = this.#symbolBytes
    return row < this.#sourceRows
      ? this.#top + row * this.#rowBytes + this.#stripStart * size
      : this.#strip + (row - this.#sourceRows) * this.#stripWidth * size
  }
}

export function encodeBand(kernel: Kernel, band: Band, [blob]: Uint8Array[]): EncodedBand {
  const { shape, firstColumn, endColumn, keepSlivers } = band
  const { shards } = shape
  const fullWidth = stripWidth(shards)
  const rootsBytes = (endColumn - firstColumn) * DIGEST_BYTES
  const nodesBytes = Math.ceil((endColumn - firstColumn) / fullWidth) * shards * DIGEST_BYTES
  const columnRoots = kernel.allocate(rootsBytes)
  const rowNodes = kernel.allocate(nodesBytes)

  // The primary slivers take every source column, even those that another band hashes.
  const hasPrimary = keepSlivers && firstColumn === 0
  const reach = hasPrimary ? Math.max(endColumn, sliversNeeded('secondary', shards)) : endColumn
  const primary = range(hasPrimary ? shards : 0).map(() => unsetBytes(sliverBytes('primary', shape)))
  const secondary: Uint8Array[] = []

  const matrix = new Matrix(kernel, shape)
  matrix.extendSourceRows(present(blob), reach)
  for (let column = firstColumn, strip = 0; column < reach; column += fullWidth, strip++) {
    const width = Math.min(fullWidth, reach - column)
    matrix.extendStrip(column, width)
    matrix.fillPrimary(primary)
    if (column >= endColumn) continue
    if (keepSlivers) secondary.push(...range(width).map((offset) => matrix.secondarySliver(column + offset)))
    matrix.hashStrip(columnRoots + strip * fullWidth * DIGEST_BYTES, rowNodes + strip * shards * DIGEST_BYTES)
  }
  return {
    columnRoots: kernel.read(columnRoots, rootsBytes),
    rowNodes: kernel.read(rowNodes, nodesBytes),
    primary,
    secondary,
  }
}

/** Finishes the rows' trees. The input is every band's column roots, then every band's row nodes. */
export function joinBands(kernel: Kernel, shards: number, input: Uint8Array[]): { hashes: Uint8Array } {
  const strips = Math.ceil(shards / stripWidth(shards))
  const step = shards * DIGEST_BYTES
  const rowRoots = kernel.allocate(step)
  const columnRoots = kernel.allocate((1 + strips) * step)
  kernel.write(columnRoots, (1 + strips) * step, input)
  kernel.wasm.foldTrees(heightOf(strips), columnRoots + step, strips, step, shards, DIGEST_BYTES, rowRoots)

  const rootAt = (roots: Address, line: number): Uint8Array =>
    kernel.view(roots + line * DIGEST_BYTES, DIGEST_BYTES)
  const roots = range(shards).flatMap((pair) => [
    rootAt(rowRoots, pair),
    rootAt(columnRoots, lineOfPair('secondary', pair, shards)),
  ])
  return { hashes: joined(roots) }
}
