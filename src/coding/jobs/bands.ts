// Encoding a blob. The matrix is cut into bands of rows, one for each thread, and a band is worked
// through in strips. A strip's height is a power of two, so it is one subtree of each column's tree.
import { range } from '../../base/lists.ts'
import { unsetBytes } from '../buffers.ts'
import { type BlobShape, lineOfPair, sliverBytes, sliversNeeded, symbolBytes } from '../geometry.ts'
import type { Address, Kernel } from '../kernel.ts'
import { DIGEST_BYTES, heightOf } from '../merkle.ts'

export interface Band {
  shape: BlobShape
  /** A multiple of the strip height. */
  firstRow: number
  endRow: number
  keepSlivers: boolean
}

export interface EncodedBand {
  rowRoots: Uint8Array
  /** Strip by strip, the node that stands for the strip in each column's tree. */
  columnNodes: Uint8Array
  /** The slivers of the band's rows. */
  primary: Uint8Array[]
  /** The first band has these, for all columns. */
  secondary: Uint8Array[]
}

/** At most 32 strips: small enough for the cache, and enough to share out evenly. */
function stripLevels(shards: number): number {
  return Math.max(0, heightOf(shards) - 5)
}

export function stripHeight(shards: number): number {
  return 2 ** stripLevels(shards)
}

/** The steps of one band, and the memory that they share. */
class BandEncoder {
  readonly #kernel: Kernel
  readonly #shards: number
  readonly #symbolBytes: number
  readonly #sourceRows: number
  readonly #sourceColumns: number
  readonly #primaryBytes: number
  readonly #rowBytes: number
  /** The left of the matrix, which is the primary slivers end to end. */
  readonly #primary: Address
  /** Whole rows, and their hashed leaves. */
  readonly #strip: Address
  readonly #leaves: Address

  constructor(kernel: Kernel, { shape, endRow }: Band) {
    const { shards } = shape
    this.#kernel = kernel
    this.#shards = shards
    this.#symbolBytes = symbolBytes(shape)
    this.#sourceRows = sliversNeeded('primary', shards)
    this.#sourceColumns = sliversNeeded('secondary', shards)
    this.#primaryBytes = this.#sourceColumns * this.#symbolBytes
    this.#rowBytes = shards * this.#symbolBytes
    this.#primary = kernel.allocate(Math.max(endRow, this.#sourceRows) * this.#primaryBytes)
    this.#strip = kernel.allocate(stripHeight(shards) * this.#rowBytes)
    this.#leaves = kernel.allocate(stripHeight(shards) * shards * DIGEST_BYTES)
  }

  extendColumns(blob: Uint8Array[], endRow: number): void {
    const size = this.#symbolBytes
    this.#kernel.write(this.#primary, this.#sourceRows * this.#primaryBytes, blob)
    const columns = [size, this.#primary, this.#primaryBytes, this.#sourceColumns, size] as const
    this.#kernel.wasm.extend(this.#sourceRows, this.#shards, endRow, ...columns)
  }

  extendStrip(firstRow: number, height: number): void {
    for (const row of range(height)) {
      this.#kernel.write(this.#strip + row * this.#rowBytes, this.#primaryBytes, [
        this.#rowStart(firstRow + row),
      ])
    }
    const rows = [this.#symbolBytes, this.#strip, this.#symbolBytes, height, this.#rowBytes] as const
    this.#kernel.wasm.extend(this.#sourceColumns, this.#shards, this.#shards, ...rows)
  }

  /** Each symbol is hashed once, for the trees of both its row and its column. */
  hashStrip(height: number, rowRoots: Address, columnNodes: Address): void {
    const { wasm } = this.#kernel
    const shards = this.#shards
    const rowStep = shards * DIGEST_BYTES
    wasm.hashLeaves(this.#strip, this.#symbolBytes, height * shards, this.#leaves)
    for (let row = 0; row < height; row++) {
      const root = rowRoots + row * DIGEST_BYTES
      wasm.foldNodes(this.#leaves + row * rowStep, DIGEST_BYTES, shards, heightOf(shards), root)
    }
    const levels = stripLevels(shards)
    for (let offset = 0; offset < rowStep; offset += DIGEST_BYTES) {
      wasm.foldNodes(this.#leaves + offset, rowStep, height, levels, columnNodes + offset)
    }
  }

  /** Copies the strip's share of the source rows into the secondary slivers. */
  fillSecondary(slivers: Uint8Array[], firstRow: number, height: number, scratch: Address): void {
    const rows = Math.min(height, this.#sourceRows - firstRow)
    if (rows <= 0) return
    const size = this.#symbolBytes
    const piece = this.#kernel.view(scratch, rows * size)
    for (const [column, sliver] of slivers.entries()) {
      this.#kernel.wasm.packSymbols(this.#strip + column * size, this.#rowBytes, rows, size, scratch)
      sliver.set(piece, firstRow * size)
    }
  }

  primarySliver(row: number): Uint8Array {
    return this.#kernel.read(this.#primary + row * this.#primaryBytes, this.#primaryBytes)
  }

  #rowStart(row: number): Uint8Array {
    return this.#kernel.view(this.#primary + row * this.#primaryBytes, this.#primaryBytes)
  }
}

export function encodeBand(kernel: Kernel, band: Band, blob: Uint8Array[]): EncodedBand {
  const { shape, firstRow, endRow, keepSlivers } = band
  const { shards } = shape
  const fullHeight = stripHeight(shards)
  const rows = endRow - firstRow
  const nodesBytes = Math.ceil(rows / fullHeight) * shards * DIGEST_BYTES
  const rowRoots = kernel.allocate(rows * DIGEST_BYTES)
  const columnNodes = kernel.allocate(nodesBytes)
  const scratch = kernel.allocate(fullHeight * symbolBytes(shape))
  const hasSecondary = keepSlivers && firstRow === 0
  const secondary = range(hasSecondary ? shards : 0).map(() => unsetBytes(sliverBytes('secondary', shape)))
  const primary: Uint8Array[] = []

  const encoder = new BandEncoder(kernel, band)
  encoder.extendColumns(blob, endRow)
  // The secondary slivers take every source row, even those that another band hashes.
  const lastRow = hasSecondary ? Math.max(endRow, sliversNeeded('primary', shards)) : endRow
  for (let row = firstRow; row < lastRow; row += fullHeight) {
    const height = Math.min(fullHeight, lastRow - row)
    encoder.extendStrip(row, height)
    encoder.fillSecondary(secondary, row, height, scratch)
    if (row >= endRow) continue
    if (keepSlivers) primary.push(...range(height).map((offset) => encoder.primarySliver(row + offset)))
    const strip = (row - firstRow) / fullHeight
    const roots = rowRoots + (row - firstRow) * DIGEST_BYTES
    encoder.hashStrip(height, roots, columnNodes + strip * shards * DIGEST_BYTES)
  }
  return {
    rowRoots: kernel.read(rowRoots, rows * DIGEST_BYTES),
    columnNodes: kernel.read(columnNodes, nodesBytes),
    primary,
    secondary,
  }
}

/** Finishes the columns' trees. The input is every band's row roots, then every band's column nodes. */
export function joinBands(kernel: Kernel, shards: number, input: Uint8Array[]): { hashes: Uint8Array } {
  const strips = Math.ceil(shards / stripHeight(shards))
  const step = shards * DIGEST_BYTES
  const rowRoots = kernel.allocate((1 + strips) * step)
  const hashes = kernel.allocate(2 * step)
  kernel.write(rowRoots, (1 + strips) * step, input)
  for (const pair of range(shards)) {
    const at = hashes + 2 * pair * DIGEST_BYTES
    const nodes = rowRoots + step + lineOfPair('secondary', pair, shards) * DIGEST_BYTES
    kernel.write(at, DIGEST_BYTES, [kernel.view(rowRoots + pair * DIGEST_BYTES, DIGEST_BYTES)])
    kernel.wasm.foldNodes(nodes, step, strips, heightOf(strips), at + DIGEST_BYTES)
  }
  return { hashes: kernel.read(hashes, 2 * step) }
}
