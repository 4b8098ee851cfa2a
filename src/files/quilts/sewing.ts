import { compareBytes, concat, utf8 } from '../../base/bytes.ts'
import { ensure } from '../../base/errors.ts'
import { sum } from '../../base/lists.ts'
import { segmentBytes } from '../../blobs/limits.ts'
import { encodeList, encodeTags, encodeText, littleEndian, type Tags } from './bcs.ts'
import {
  columnsFor,
  type Grid,
  INDEX_PREFIX_BYTES,
  runsOf,
  WALRUS_VERSION,
  walrusGrid,
  WIDE_GRID,
  WIDE_VERSION,
} from './grid.ts'

export interface Patch {
  identifier: string
  tags: Tags
  /** Its columns. The end is exclusive. */
  range: [start: number, end: number]
}

export interface Piece extends Omit<Patch, 'range'> {
  content: Uint8Array[]
}

const MAX_INDEX_COLUMNS = 10
const MAX_FIELD_BYTES = 65_535

/** Packs files into one quilt: Walrus's own, byte for byte, if they fit one blob of this network. */
export function sewQuilt(pieces: readonly Piece[], shards: number): { bytes: Uint8Array; patches: Patch[] } {
  const sorted = pieces
    .toSorted((a, b) => compareBytes(utf8(a.identifier), utf8(b.identifier)))
    .map((piece) => ({ ...piece, parts: [headerOf(piece), ...piece.content] }))
  const indexBytes = indexOf(
    sorted.map((piece) => ({ ...piece, range: [0, 0] })),
    0,
  ).length
  const sizes = [indexBytes, ...sorted.map(({ parts }) => lengthOf(parts))]
  const grid = smallestGrid(sizes, shards) ?? WIDE_GRID
  ensure(columnsOfAll(grid, sizes) <= grid.columns, 'TOO_LARGE', 'That is too much for one quilt')

  const columns = grid === WIDE_GRID ? columnsOfAll(grid, sizes) : grid.columns
  const bytes = new Uint8Array(grid.rows * columns * grid.cellBytes)
  let nextColumn = columnsFor(grid, indexBytes)
  const patches = sorted.map(({ identifier, tags, parts }): Patch => {
    const start = nextColumn
    write(bytes, grid, start, parts)
    nextColumn += columnsFor(grid, lengthOf(parts))
    return { identifier, tags, range: [start, nextColumn] }
  })
  write(bytes, grid, 0, [indexOf(patches, grid === WIDE_GRID ? WIDE_VERSION : WALRUS_VERSION)])
  return { bytes, patches }
}

function smallestGrid(sizes: readonly number[], shards: number): Grid | undefined {
  const gridOf = (halfCell: number): Grid => walrusGrid(shards, 2 * halfCell)
  const fits = (grid: Grid): boolean =>
    columnsOfAll(grid, sizes) <= grid.columns &&
    columnsFor(grid, sizes[0] ?? 0) <= MAX_INDEX_COLUMNS &&
    columnsFor(grid, INDEX_PREFIX_BYTES) === 1
  const { rows, columns } = gridOf(1)
  let [low, high] = [1, Math.floor(segmentBytes(shards) / (2 * rows * columns))]
  if (!fits(gridOf(high))) return undefined
  while (low < high) {
    const middle = (low + high) >> 1
    if (fits(gridOf(middle))) high = middle
    else low = middle + 1
  }
  return gridOf(high)
}

function indexOf(patches: readonly Patch[], version: number): Uint8Array {
  const list = encodeList(
    patches.map(({ identifier, tags, range: [, end] }) =>
      concat([littleEndian(end, 2), encodeText(identifier), encodeTags(tags)]),
    ),
  )
  return concat([Uint8Array.of(version), littleEndian(list.length, 4), list])
}

function headerOf({ identifier, tags, content }: Piece): Uint8Array {
  const hasTags = Object.keys(tags).length > 0
  const fields = [encodeText(identifier), ...(hasTags ? [encodeTags(tags)] : [])].flatMap((field) => {
    ensure(
      field.length <= MAX_FIELD_BYTES,
      'INVALID_INPUT',
      `A patch's tags have at most ${MAX_FIELD_BYTES} bytes`,
    )
    return [littleEndian(field.length, 2), field]
  })
  const length = littleEndian(lengthOf(fields) + lengthOf(content), 4)
  return concat([Uint8Array.of(WALRUS_VERSION), length, Uint8Array.of(Number(hasTags)), ...fields])
}

function write(quilt: Uint8Array, grid: Grid, column: number, parts: readonly Uint8Array[]): void {
  let at = 0
  for (const part of parts) {
    let taken = 0
    for (const { start, end } of runsOf(grid, column, { start: at, end: at + part.length }))
      quilt.set(part.subarray(taken, (taken += end - start)), start)
    at += part.length
  }
}

function columnsOfAll(grid: Grid, sizes: readonly number[]): number {
  return sum(sizes.map((size) => columnsFor(grid, size)))
}

function lengthOf(parts: readonly Uint8Array[]): number {
  return sum(parts.map(({ length }) => length))
}
