import { LevelDatastore } from 'datastore-level'
import { asBuffer, MiB, u64 } from '../base/bytes.ts'
import { ifIntact } from './checksum.ts'
import type { Change } from './database.ts'
import type { Entry } from './leveldb/cursor.ts'
import { type Fault, LevelFiles } from './leveldb/files.ts'

/** Under it, the new index remembers the sequence number of each key until all files have been read. */
const SEQUENCES = { gte: '\0', lt: '\x01' }
const BATCH_BYTES = 4 * MiB

/** Copies the newest checked entry of each key from a damaged LevelDB's files into a new one. */
export async function salvageIndex(from: string, to: string): Promise<Fault[]> {
  const files = await LevelFiles.list(from)
  const { db } = new LevelDatastore(to)
  const newest = new Map<string, Entry>()
  let [bytes, rotten] = [0, 0]

  const flush = async (): Promise<void> => {
    const changes = [...newest.values()].flatMap(({ key, sequence, value }): Change[] => [
      { type: 'put', key: SEQUENCES.gte + key, value: u64(sequence) },
      value === undefined ? { type: 'del', key } : { type: 'put', key, value },
    ])
    await db.batch(changes, { sync: true })
    newest.clear()
    bytes = 0
  }
  const sequenceOf = (key: string): number => {
    const saved = db.getSync(SEQUENCES.gte + key)
    return newest.get(key)?.sequence ?? (saved === undefined ? -1 : Number(asBuffer(saved).readBigUInt64BE()))
  }
  const take = async (entries: Iterable<Entry>): Promise<void> => {
    for (const entry of entries) {
      if (entry.sequence <= sequenceOf(entry.key)) continue
      const isRotten = entry.value !== undefined && ifIntact(entry.value) === undefined
      if (isRotten) rotten++
      newest.set(entry.key, isRotten ? { ...entry, value: undefined } : entry)
      bytes += entry.key.length + (entry.value?.length ?? 0)
    }
    if (bytes >= BATCH_BYTES) await flush()
  }

  await db.open()
  try {
    for await (const entries of files.loggedWrites()) await take(entries)
    for (const name of files.tables.toReversed()) await take((await files.readTable(name)).entries)
    await flush()
    await db.clear(SEQUENCES)
  } finally {
    await db.close()
  }
  const text = `${rotten} value(s) in ${from} fail their checksums`
  return [...files.faults, ...(rotten > 0 ? [{ text, isLoss: true }] : [])]
}
