import { existsSync } from 'node:fs'
import { hasCode } from '../base/errors.ts'
import { forEachAhead, inBatches } from '../base/pipeline.ts'
import type { Database } from './database.ts'
import { identifyPiece } from './piece-labels.ts'
import { claimsShelf, footprintOfEntry, Pieces } from './pieces.ts'
import { NO_FOOTPRINT, Tally } from './tally.ts'

export interface PieceCounts {
  /** Those that pass their checksums, the `recovered` among them. */
  intact: number
  /** Files that the index had forgotten. */
  recovered: number
  /** Damaged or missing: they are to be fetched from other peers. */
  lost: number
  /** Files that neither the index nor a label explains. */
  setAside: number
}

export interface PieceCheck {
  intact: number
  /** The keys of those that are damaged or missing. */
  lost: Set<string>
  /** Whether the index lists as many pieces as its own sums say. */
  listsAll: boolean
}

const BATCH = 256
const READ_AT_ONCE = 4

/** Reads every piece that the index lists, and changes nothing. */
export async function checkPieces(
  database: Database,
  root: string,
  signal: AbortSignal | undefined,
): Promise<PieceCheck> {
  const pieces = await Pieces.open(database, root)
  const found = { intact: 0, lost: new Set<string>() }
  const check = (key: string): Promise<unknown> =>
    pieces.getAll(key).then(
      () => found.intact++,
      (error: unknown) => {
        if (!hasCode(error, 'DAMAGED')) throw error
        found.lost.add(key)
      },
    )
  await forEachAhead(pieces.keys({}), READ_AT_ONCE, check, signal)
  return { ...found, listsAll: found.intact + found.lost.size === pieces.usage.count }
}

/** Makes the piece index agree with the files. It deletes none. */
export async function reindexPieces(
  database: Database,
  root: string,
  { intact, lost }: PieceCheck,
): Promise<PieceCounts> {
  const tally = await Tally.reset(database)
  const { files, index } = await Pieces.open(database, root)
  const claims = claimsShelf(database)
  const counts = { recovered: 0, setAside: 0 }

  await claims.clear()
  for await (const entries of inBatches(index.entries(), BATCH)) {
    const changes = entries.flatMap(([key, entry]) => {
      if (entry.file !== '' && !existsSync(files.pathOf(entry.file))) return index.deleting(key)
      const counted = tally.exchange(key, NO_FOOTPRINT, footprintOfEntry(key, entry))
      return entry.file === '' ? counted : [counted, claims.putting(entry.file, null)]
    })
    await database.write(changes)
  }

  for await (const name of files.names({ withSetAside: true })) {
    if (claims.has(name)) continue
    const label = await identifyPiece(files.pathOf(name))
    if (label === undefined || index.has(label.key)) {
      await files.setAside(name)
      counts.setAside++
      continue
    }
    const { key } = label
    const entry = { ...label.entry, file: await files.bringBack(name) }
    await database.write([
      index.putting(key, entry),
      claims.putting(entry.file, null),
      tally.exchange(key, NO_FOOTPRINT, footprintOfEntry(key, entry)),
    ])
    lost.delete(key)
    counts.recovered++
  }
  return { ...counts, intact: intact + counts.recovered, lost: lost.size }
}
