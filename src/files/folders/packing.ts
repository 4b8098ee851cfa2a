import { asBuffer, concat, equalBytes, KiB, MiB, u64, utf8 } from '../../base/bytes.ts'
import { ensure, HoldfastError, present, toError } from '../../base/errors.ts'
import { FolderIndex } from '../../generated/files.ts'
import { readRange } from '../ranges.ts'
import type { OpenFile } from '../storage-class.ts'
import { Tree, type TreeEntry, Type } from './tree.ts'

/** A stream that is put with this content type gets a folder's id. */
export const FOLDER_TYPE = 'application/vnd.holdfast.folder'

const FORMAT = utf8('holdfast/1/folder')
const TRAILER_BYTES = 8 + FORMAT.length
const MAX_INDEX_BYTES = 64 * MiB
/** One read of this much finds the whole index of most folders. */
const TAIL_BYTES = 64 * KiB

/** What ends a folder's stream, after the contents of its files. */
export function packIndex({ entries }: Pick<FolderIndex, 'entries'>): Uint8Array {
  const index = FolderIndex.encode({ entries })
  ensureIndexFits(index.length)
  return concat([index, u64(index.length), FORMAT])
}

function ensureIndexFits(length: number): void {
  ensure(length <= MAX_INDEX_BYTES, 'TOO_LARGE', "The folder's names take too much room; store it in parts")
}

export async function readTree(stream: OpenFile, signal: AbortSignal): Promise<Tree> {
  const tailStart = Math.max(0, stream.size - TAIL_BYTES)
  const tail = await readRange(stream, { start: tailStart, end: stream.size }, signal)
  if (tail.length < TRAILER_BYTES || !equalBytes(tail.subarray(-FORMAT.length), FORMAT))
    throw malformed('It is of no known format')
  const length = Number(asBuffer(tail).readBigUInt64BE(tail.length - TRAILER_BYTES))
  const start = stream.size - TRAILER_BYTES - length
  if (start < 0 || length > MAX_INDEX_BYTES) throw malformed('Its index is too long')
  const head = start < tailStart ? [await readRange(stream, { start, end: tailStart }, signal)] : []
  const tree = parseIndex(concat([...head, tail.subarray(Math.max(0, start - tailStart), -TRAILER_BYTES)]))
  if (tree.contentBytes !== start) throw malformed('The sizes of its files do not add up')
  return tree
}

function parseIndex(bytes: Uint8Array): Tree {
  try {
    const { entries } = FolderIndex.decode(bytes)
    const tree = new Tree(entries[0])
    for (const entry of entries.slice(1)) tree.add(entry)
    return tree
  } catch (error) {
    throw malformed(toError(error).message)
  }
}

function malformed(flaw: string): HoldfastError {
  return new HoldfastError('INCONSISTENT', `The folder's writer stored it wrongly. ${flaw}`)
}

export interface Member {
  /** With `/` between names. Folders on the way are made as needed, and a `/` at the end means a folder. */
  path: string
  contentType: string
  bytes: AsyncIterable<Uint8Array>
}

/** The stream of a folder whose files arrive one by one, in any order. */
export async function* packMembers(members: AsyncIterable<Member>): AsyncGenerator<Uint8Array> {
  const tree = new Tree()
  const folderIn = (parent: TreeEntry, name: Uint8Array): TreeEntry =>
    tree.child(parent, name) ?? tree.add({ parent: parent.position, name, type: Type.folder })
  const indexBytesFrom = (position: number): number =>
    FolderIndex.encode({ entries: tree.entries.slice(position) }).length
  let indexBytes = indexBytesFrom(0)
  for await (const { path, contentType, bytes } of members) {
    const firstNew = tree.entries.length
    const names = path.split('/').map(utf8)
    const name = present(names.pop())
    const folder = names.reduce(folderIn, tree.root)
    const isFile = name.length > 0 || names.length === 0
    if (isFile) tree.add({ parent: folder.position, name, type: Type.file, contentType })
    ensureIndexFits(indexBytes + indexBytesFrom(firstNew))
    for await (const chunk of bytes) {
      ensure(
        isFile || chunk.length === 0,
        'INVALID_INPUT',
        'A path that ends with / is a folder, and has no content',
      )
      tree.grow(chunk.length)
      yield chunk
    }
    // Only now is the file's size in its entry.
    indexBytes += indexBytesFrom(firstNew)
  }
  yield packIndex(tree)
}
