import { join } from 'node:path'
import { MiB } from '../base/bytes.ts'
import { HoldfastError } from '../base/errors.ts'
import { countedWrites, WRITES_KEY } from './database.ts'
import { readTextIfPresent } from './disk.ts'
import { INDEX, NEEDS_REPAIR, REPAIR_ADVICE } from './format.ts'
import type { Entry } from './leveldb/cursor.ts'
import { type Fault, LevelFiles } from './leveldb/files.ts'
import type { WriteCount } from './write-count.ts'

/** The newest tables hold the votes and the ledger's tip. The rest of a larger index is checked after the start. */
const CHECKED_AT_START = 32 * MiB

/** Looks for damage in a closed index, and changes nothing. */
export async function checkIndex(
  dir: string,
  count: WriteCount,
  mostBytes = CHECKED_AT_START,
): Promise<{ faults: Fault[]; isComplete: boolean }> {
  const files = await LevelFiles.list(join(dir, INDEX))
  let logged = 0
  for await (const entries of files.loggedWrites()) logged = Math.max(logged, writesIn(entries))
  const unchecked = [...files.tables]
  let writes = logged
  for (let bytes = 0, name; bytes < mostBytes && (name = unchecked.pop()) !== undefined;) {
    const table = await files.readTable(name)
    bytes += table.bytes
    // Unpacking a table costs more than checking it, and is needless once the count is met.
    if (logged === 0 && writes < (count.found?.writes ?? 0))
      writes = Math.max(writes, writesIn(table.entries))
  }
  const noted = await readTextIfPresent(join(dir, NEEDS_REPAIR))
  const faults = [
    ...files.faults,
    ...(logged > 0 || unchecked.length === 0 ? lostWrites(dir, count, writes) : []),
    ...(noted === undefined ? [] : [{ text: noted.trim() || 'A repair is due', isLoss: false }]),
  ]
  return { faults, isComplete: unchecked.length === 0 }
}

function writesIn(entries: Iterable<Entry>): number {
  let writes = 0
  for (const { key, value } of entries)
    if (key === WRITES_KEY) writes = Math.max(writes, countedWrites(value) ?? 0)
  return writes
}

/** For an index that holds this many writes. */
export function lostWrites(dir: string, { found }: WriteCount, writes: number): Fault[] {
  const lost = (found?.writes ?? 0) - writes
  return lost > 0 ? [{ text: `${join(dir, INDEX)} has lost its last ${lost} write(s)`, isLoss: true }] : []
}

export function ensureSound([fault]: readonly Fault[]): void {
  if (fault !== undefined) throw needsRepair(fault.text)
}

export function needsRepair(damage: string): HoldfastError {
  return new HoldfastError('INVALID_DIR', `${damage}, so the peer does not start; ${REPAIR_ADVICE}`)
}
