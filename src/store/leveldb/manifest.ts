import { Cursor } from './cursor.ts'

/** Which of LevelDB's numbered files are in use. */
export interface Manifest {
  /** Each one's size, by its number. */
  tables: Map<number, number>
  /** The logs before this one have become tables. */
  firstLog: number
  /** No file had this number, or a higher one, when the manifest was last written. */
  nextFile: number
}

const Tag = {
  COMPARATOR: 1,
  LOG: 2,
  NEXT_FILE: 3,
  COMPACTION_POINTER: 5,
  DELETED_TABLE: 6,
  NEW_TABLE: 7,
}

/** Each record is one edit to the list of files. Gives `undefined` if they never name a log. */
export function readManifest(records: readonly Buffer[]): Manifest | undefined {
  const manifest = { tables: new Map<number, number>(), firstLog: -1, nextFile: 0 }
  for (const record of records) {
    for (const cursor = new Cursor(record); !cursor.isDone;) applyField(manifest, cursor)
  }
  return manifest.firstLog < 0 ? undefined : manifest
}

function applyField(manifest: Manifest, cursor: Cursor): void {
  const tag = cursor.varint()
  if (tag === Tag.COMPARATOR) return void cursor.bytes()
  // A level, where more follows.
  const number = cursor.varint()
  if (tag === Tag.LOG) manifest.firstLog = number
  else if (tag === Tag.NEXT_FILE) manifest.nextFile = number
  else if (tag === Tag.COMPACTION_POINTER) cursor.bytes()
  else if (tag === Tag.DELETED_TABLE) manifest.tables.delete(cursor.varint())
  else if (tag === Tag.NEW_TABLE) {
    manifest.tables.set(cursor.varint(), cursor.varint())
    // Its first and last keys.
    cursor.bytes()
    cursor.bytes()
  }
}
