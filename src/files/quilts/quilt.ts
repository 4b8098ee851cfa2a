import { concat, fromBase64Url, MiB, toBase64Url } from '../../base/bytes.ts'
import { ensure } from '../../base/errors.ts'
import { cleanPasted } from '../../base/pasted.ts'
import { symbolBytes } from '../../coding/geometry.ts'
import { BLOB_KIND, type FileId, makeId, parseId } from '../ids.ts'
import { MANIFEST_KIND } from '../manifests.ts'
import { partOf, readRange } from '../ranges.ts'
import type { OpenFile } from '../storage-class.ts'
import { BcsReader, ensureQuilt, littleEndian } from './bcs.ts'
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
import type { Patch } from './sewing.ts'

const MAX_INDEX_BYTES = 8 * MiB
const PATCH_HEADER_BYTES = 6
const PATCH_ID_BYTES = 37
/** By the byte that follows the quilt's id in a patch id. Walrus has only the first. */
const KINDS = [undefined, BLOB_KIND, MANIFEST_KIND]

export function patchIdOf(quilt: FileId, { range }: Patch): string {
  const columns = range.map((column) => littleEndian(column, 2))
  return toBase64Url(concat([quilt.bytes, Uint8Array.of(KINDS.indexOf(quilt.kind)), ...columns]))
}

export function parseQuiltId(text: string): FileId {
  const id = parseId(text)
  ensure(KINDS.includes(id.kind), 'INVALID_ID', 'That is no quilt id')
  return id
}

export function quiltOfPatch(patchId: string): FileId {
  const bytes = fromBase64Url(cleanPasted(patchId))
  const kind = KINDS[bytes?.[32] ?? 0]
  ensure(bytes?.length === PATCH_ID_BYTES && kind !== undefined, 'INVALID_ID', 'That is no quilt patch id')
  return makeId(kind, bytes.subarray(0, 32))
}

/** A stored quilt. Anyone can store any bytes and call them one, so nothing in it is taken on trust. */
export class Quilt {
  readonly patches: Patch[] = []
  readonly #file: OpenFile
  readonly #grid: Grid

  private constructor(file: OpenFile, grid: Grid) {
    this.#file = file
    this.#grid = grid
  }

  static async open(file: OpenFile, shards: number, signal: AbortSignal): Promise<Quilt> {
    const version = (await readerOf(file, 0, 1, signal)).number(1)
    ensureQuilt(version === WALRUS_VERSION || version === WIDE_VERSION)
    const grid =
      version === WIDE_VERSION
        ? { ...WIDE_GRID, columns: Math.floor(file.size / WIDE_GRID.cellBytes) }
        : walrusGrid(shards, symbolBytes({ shards, size: file.size }))
    ensureQuilt(grid.rows * grid.columns * grid.cellBytes === file.size)
    const quilt = new Quilt(file, grid)
    const all = quilt.#columns([0, grid.columns])
    const length = (await readerOf(all, 1, 4, signal)).number(4)
    ensureQuilt(length <= MAX_INDEX_BYTES)
    const index = await readerOf(all, INDEX_PREFIX_BYTES, length, signal)
    let start = columnsFor(grid, INDEX_PREFIX_BYTES + length)
    index.list(() => {
      const end = index.number(2)
      ensureQuilt(start < end && end <= grid.columns)
      quilt.patches.push({ identifier: index.text(), tags: index.tags(), range: [start, end] })
      start = end
    })
    return quilt
  }

  async contentOf({ range }: Patch, signal: AbortSignal): Promise<OpenFile> {
    const columns = this.#columns(range)
    const header = await readerOf(columns, 0, PATCH_HEADER_BYTES, signal)
    const [version, length, flags] = [header.number(1), header.number(4), header.number(1)]
    let start = PATCH_HEADER_BYTES
    for (let fields = 1 + (flags & 1); fields > 0; fields--)
      start += 2 + (await readerOf(columns, start, 2, signal)).number(2)
    const end = PATCH_HEADER_BYTES + length
    ensureQuilt(version === WALRUS_VERSION && start <= end && end <= columns.size)
    return partOf(columns, { start, end })
  }

  #columns([first, end]: Patch['range']): OpenFile {
    const [file, grid] = [this.#file, this.#grid]
    return {
      size: (end - first) * grid.rows * grid.cellBytes,
      async *read(range, signal) {
        for (const run of runsOf(grid, first, range)) yield* file.read(run, signal)
      },
    }
  }
}

async function readerOf(
  file: OpenFile,
  start: number,
  length: number,
  signal: AbortSignal,
): Promise<BcsReader> {
  ensureQuilt(start + length <= file.size)
  return new BcsReader(await readRange(file, { start, end: start + length }, signal))
}
