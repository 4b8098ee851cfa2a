import { sliversNeeded } from '../../coding/geometry.ts'
import type { ByteRange } from '../storage-class.ts'

/** A quilt's bytes lie in rows of cells, and each patch fills whole columns, top to bottom. */
export interface Grid {
  rows: number
  columns: number
  cellBytes: number
}

/** The first byte of a quilt that is laid out exactly as Walrus's version 1. */
export const WALRUS_VERSION = 1
/** The first byte of a quilt that would not fit one blob of its network, and lies in one long row. */
export const WIDE_VERSION = 0x81
export const WIDE_GRID: Grid = { rows: 1, columns: 65_535, cellBytes: 2048 }
/** The version, and the length of the index. */
export const INDEX_PREFIX_BYTES = 5

/** The source matrix of a blob. */
export function walrusGrid(shards: number, cellBytes: number): Grid {
  return { rows: sliversNeeded('primary', shards), columns: sliversNeeded('secondary', shards), cellBytes }
}

export function columnsFor({ rows, cellBytes }: Grid, bytes: number): number {
  return Math.ceil(bytes / (rows * cellBytes))
}

/** Where in the quilt a range of the bytes that start at the top of `column` lies. */
export function* runsOf(grid: Grid, column: number, { start, end }: ByteRange): Generator<ByteRange> {
  const { rows, columns, cellBytes } = grid
  for (let at = start; at < end;) {
    const cell = Math.floor(at / cellBytes)
    const place = ((cell % rows) * columns + column + Math.floor(cell / rows)) * cellBytes + (at % cellBytes)
    const length = rows === 1 ? end - at : Math.min(end - at, cellBytes - (at % cellBytes))
    yield { start: place, end: place + length }
    at += length
  }
}
