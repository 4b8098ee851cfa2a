// LevelDB's log format (its doc/log_format.md), which the manifest has too.
import { range } from '../../base/lists.ts'
import { checkAndCorrect, type Condition, crcOf, masked } from './crc.ts'
import { Cursor, type Entry } from './cursor.ts'

export interface Log {
  records: Buffer[]
  isCorrected: boolean
  /** How many records came before the first bytes that are no record. A crash leaves such bytes at the end. */
  breakAt: number | undefined
}

const BLOCK_BYTES = 32_768
const HEADER = { length: 4, type: 6, bytes: 7 }
const [FULL, FIRST, LAST] = [1, 2, 4]
const BATCH_HEADER_BYTES = 12
const PUT = 1

export function readLog(file: Buffer): Log {
  const log: Log = { records: [], isCorrected: false, breakAt: undefined }
  let fragments: Buffer[] | undefined
  const noteBreak = (): void => {
    log.breakAt ??= log.records.length
    fragments = undefined
  }
  for (let start = 0; start < file.length; start += BLOCK_BYTES) {
    let rest = file.subarray(start, start + BLOCK_BYTES)
    while (rest.length >= HEADER.bytes) {
      const condition = checkFragment(rest)
      const end = HEADER.bytes + rest.readUInt16LE(HEADER.length)
      const type = rest.readUInt8(HEADER.type)
      log.isCorrected ||= condition === 'corrected'
      const begins = type === FULL || type === FIRST
      if (condition === 'damaged' || begins !== (fragments === undefined)) noteBreak()
      if (condition !== 'damaged' && begins) fragments = []
      fragments?.push(rest.subarray(HEADER.bytes, end))
      if (fragments !== undefined && (type === FULL || type === LAST)) {
        log.records.push(Buffer.concat(fragments))
        fragments = undefined
      }
      // It never searches for a header, since a stored value can be made to look like one.
      rest = rest.subarray(end)
    }
  }
  if (fragments !== undefined) noteBreak()
  return log
}

/** The changes of one write, which is one record of a log. */
export function entriesOfBatch(record: Buffer): Entry[] {
  const entries: Entry[] = []
  const cursor = new Cursor(record.subarray(BATCH_HEADER_BYTES))
  for (let sequence = Number(record.readBigUInt64LE()); !cursor.isDone; sequence++) {
    const isPut = cursor.byte() === PUT
    entries.push({ sequence, key: cursor.bytes().toString(), value: isPut ? cursor.bytes() : undefined })
  }
  return entries
}

function checkFragment(fragment: Buffer): Condition {
  const [stored, stated] = [fragment.readUInt32LE(), fragment.readUInt16LE(HEADER.length)]
  const isWithin = (length: number): boolean => HEADER.bytes + length <= fragment.length
  const covered = (length: number): Buffer => fragment.subarray(HEADER.type, HEADER.bytes + length)
  const condition = isWithin(stated) ? checkAndCorrect(covered(stated), stored) : 'damaged'
  if (condition !== 'damaged') return condition

  // The checksum does not cover the length, but fits only the right one.
  const length = range(16)
    .map((bit) => stated ^ (1 << bit))
    .find((other) => isWithin(other) && masked(crcOf(covered(other))) === stored)
  if (length === undefined) return 'damaged'
  fragment.writeUInt16LE(length, HEADER.length)
  return 'corrected'
}
