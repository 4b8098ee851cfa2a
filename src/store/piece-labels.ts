import { readFile } from 'node:fs/promises'
import { asBuffer, concat, NO_BYTES, u64 } from '../base/bytes.ts'
import { PieceEntry, PieceLabel } from '../generated/store.ts'
import { checksum, ifIntact, withChecksum } from './checksum.ts'

const VERSION = 1
const LENGTH_BYTES = 8

/** What follows the parts in a piece's file: the label with its checksum, and then the length of those two. */
export function labelOf(key: string, parts: PieceEntry.Part[]): Uint8Array {
  const entry = { ...PieceEntry.decode(NO_BYTES), parts }
  const label = withChecksum(PieceLabel.encode({ version: VERSION, key, entry }))
  return concat([label, u64(label.length)])
}

/** Gives `undefined` unless the file has a label, and some part that matches it. */
export async function identifyPiece(path: string): Promise<{ key: string; entry: PieceEntry } | undefined> {
  const file = asBuffer(await readFile(path).catch(() => NO_BYTES))
  if (file.length < LENGTH_BYTES) return undefined
  const labelBytes = Number(file.readBigUInt64BE(file.length - LENGTH_BYTES)) + LENGTH_BYTES
  const bytes = labelBytes <= file.length ? ifIntact(file.subarray(-labelBytes, -LENGTH_BYTES)) : undefined
  const label = bytes && PieceLabel.decode(bytes)
  if (label?.version !== VERSION || label.entry === undefined) return undefined
  let at = 0
  const isOfUse = label.entry.parts.some(
    ({ length, crc32 }) => checksum(file.subarray(at, (at += length))) === crc32,
  )
  return isOfUse ? { key: label.key, entry: { ...label.entry, labelBytes } } : undefined
}
