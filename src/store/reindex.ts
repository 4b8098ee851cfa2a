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

const BATCH = 256
const READ_AT_ONCE = 4

/** Whether the index lists as many pieces as its own sums say. */
export async function listsAllPieces(database: Database, root: string): Promise<boolean> {
  const pieces = await Pieces.open(database, root)
  let listed = 0
  for await (const keys of inBatches(pieces.keys({}), BATCH)) listed += keys.length
  return listed === pieces.usage.count
}

/** Makes the piece index agree with the files, and reads every piece. It deletes no file. */
export async function reindexPieces(
  database: Database,
  root: string,
  signal: AbortSignal | undefined,
): Promise<PieceCounts> {
  const tally = await Tally.reset(database)
  const pieces = await Pieces.open(database, root)
  const { files, index } = pieces
  const claims = claimsShelf(database)
  const counts = { intact: 0, recovered: 0, lost: 0, setAside: 0 }
  const check = (key: string): Promise<unknown> =>
    pieces.getAll(key).then(
      () => counts.intact++,
      (error: unknown) => {
        if (!hasCode(error, 'DAMAGED')) throw error
        counts.lost++
      },
    )

  await claims.clear()
  const missing = new Set<string>()
  for await (const entries of inBatches(index.entries(), BATCH)) {
    const changes = entries.flatMap(([key, entry]) => {
      if (entry.file !== '' && !existsSync(files.pathOf(entry.file))) {
        missing.add(key)
        return index.deleting(key)
      }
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
    missing.delete(key)
    counts.recovered++
  }
  await forEachAhead(pieces.keys({}), READ_AT_ONCE, check, signal)
  return { ...counts, lost: counts.lost + missing.size }
}
