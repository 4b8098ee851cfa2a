// LevelDB's table format (its doc/table_format.md): data blocks, a filter, the filter's index, the index, a footer.
import { uncompress } from 'snappyjs'
import { checkAndCorrect, type Condition, crcOf, masked } from './crc.ts'
import { Cursor, type Entry } from './cursor.ts'

export interface Table {
  /** `corrected` if no entry is lost. */
  condition: Condition
  /** Those of the blocks that pass their checksums. */
  entries(): Generator<Entry>
}

interface Extent {
  offset: number
  length: number
}

const FOOTER_BYTES = 48
const MAGIC = '57fb808b247547db'
/** After each block: whether it is compressed, and the checksum. */
const TRAILER_BYTES = 5
const SNAPPY = 1
const KEY_TAG_BYTES = 8
const PUT = 1

export function readTable(file: Buffer): Table {
  const { blocks, condition } = readByIndex(file) ?? readWithoutIndex(file)
  return {
    condition,
    *entries() {
      for (const block of blocks) yield* entriesOf(file, block)
    },
  }
}

function readByIndex(file: Buffer): { blocks: Extent[]; condition: Condition } | undefined {
  try {
    const footer = new Cursor(file.subarray(-FOOTER_BYTES))
    const [filterIndex, index] = [extentAt(footer), extentAt(footer)]
    const ofIndex = check(file, index)
    if (ofIndex === 'damaged') return undefined
    const data = pairsOf(file, index).map(([, value]) => extentAt(new Cursor(value)))
    const ofData = data.map((block) => check(file, block))
    const filterAt = endOf(data.at(-1))
    const filter = { offset: filterAt, length: filterIndex.offset - filterAt - TRAILER_BYTES }
    const isFlawless =
      [
        ofIndex,
        ...ofData,
        ...(filter.length < 0 ? [] : [check(file, filter)]),
        check(file, filterIndex),
      ].every((its) => its === 'intact') &&
      new RegExp(`^0*${MAGIC}$`).test(footer.bytes(FOOTER_BYTES - footer.at).toString('hex'))
    return {
      blocks: data.filter((_, at) => ofData[at] !== 'damaged'),
      condition: ofData.includes('damaged') ? 'damaged' : isFlawless ? 'intact' : 'corrected',
    }
  } catch {
    return undefined
  }
}

/** Blocks follow each other from the start, and each ends where its checksum stands. */
function readWithoutIndex(file: Buffer): { blocks: Extent[]; condition: Condition } {
  const blocks: Extent[] = []
  for (let at = 0, offset = 0, crc = 0; at + TRAILER_BYTES <= file.length; at++) {
    crc = crcOf(file.subarray(at, at + 1), crc)
    if (file.readUInt8(at) > SNAPPY || masked(crc) !== file.readUInt32LE(at + 1)) continue
    const block = { offset, length: at - offset }
    // The filter follows the last data block.
    if (!holdsEntries(file, block)) return { blocks, condition: 'corrected' }
    blocks.push(block)
    offset = endOf(block)
    at = offset - 1
    crc = 0
  }
  return { blocks, condition: 'damaged' }
}

function extentAt(cursor: Cursor): Extent {
  return { offset: cursor.varint(), length: cursor.varint() }
}

function endOf(block: Extent | undefined): number {
  return block === undefined ? 0 : block.offset + block.length + TRAILER_BYTES
}

function check(file: Buffer, block: Extent): Condition {
  const { offset, length } = block
  if (!(length >= 0 && endOf(block) <= file.length)) return 'damaged'
  return checkAndCorrect(file.subarray(offset, offset + length + 1), file.readUInt32LE(offset + length + 1))
}

function holdsEntries(file: Buffer, block: Extent): boolean {
  try {
    return entriesOf(file, block).length > 0
  } catch {
    return false
  }
}

function entriesOf(file: Buffer, block: Extent): Entry[] {
  return pairsOf(file, block).map(([key, value]) => {
    const tag = key.readBigUInt64LE(key.length - KEY_TAG_BYTES)
    return {
      key: key.subarray(0, -KEY_TAG_BYTES).toString(),
      sequence: Number(tag >> 8n),
      value: Number(tag & 0xffn) === PUT ? value : undefined,
    }
  })
}

/** Each key is stored as what it adds to the start of the one before. */
function pairsOf(file: Buffer, { offset, length }: Extent): [Buffer, Buffer][] {
  const stored = file.subarray(offset, offset + length)
  const bytes = file.readUInt8(offset + length) === SNAPPY ? uncompress(stored) : stored
  const restarts = bytes.readUInt32LE(bytes.length - 4)
  const cursor = new Cursor(bytes.subarray(0, -4 * (restarts + 1)))
  const pairs: [Buffer, Buffer][] = []
  for (let key = Buffer.alloc(0); !cursor.isDone;) {
    const [shared, added, valueBytes] = [cursor.varint(), cursor.varint(), cursor.varint()]
    key = Buffer.concat([key.subarray(0, shared), cursor.bytes(added)])
    pairs.push([key, cursor.bytes(valueBytes)])
  }
  return pairs
}
