import type { BigIntStats } from 'node:fs'
import { lstat, open, readdir, readFile, readlink, stat } from 'node:fs/promises'
import { basename, resolve } from 'node:path'
import { compareBytes, KiB, MiB } from '../../base/bytes.ts'
import { ensure } from '../../base/errors.ts'
import { mapAhead } from '../../base/pipeline.ts'
import { throwIfAborted } from '../../base/signals.ts'
import { FOLDER_TYPE, packIndex } from '../folders/packing.ts'
import { type Entry, Tree, type TreeEntry, Type } from '../folders/tree.ts'
import { explain, pathUnder } from './paths.ts'

export interface LocalSource {
  name: string
  /** Only for a folder. */
  contentType?: string
  /** `undefined` for a pipe or a device. */
  size: number | undefined
  bytes: AsyncIterable<Uint8Array>
}

export interface Scanning {
  signal?: AbortSignal
  /** Told of each socket, pipe or device in a folder. They are left out. */
  onSkipped?: (path: string) => void
}

const FILES_AHEAD = 16
const SMALL_FILE_BYTES = 256 * KiB

/** A file, or a folder as one stream. The same folder gives the same stream, so a put of it can resume. */
export async function readLocal(path: string, scanning: Scanning = {}): Promise<LocalSource> {
  ensure(
    typeof path === 'string' && /^[^\0]+$/.test(path),
    'INVALID_INPUT',
    'Give the path of a file or folder',
  )
  const stats = await reading(path, stat(path, { bigint: true }))
  const name = basename(resolve(path))
  if (!stats.isDirectory())
    return { name, size: stats.isFile() ? Number(stats.size) : undefined, bytes: streamFile(path) }
  const tree = new Tree(metadataOf(stats))
  await scan(tree, tree.root, Buffer.from(path), scanning)
  const index = packIndex(tree)
  const size = tree.contentBytes + index.length
  return { name, contentType: FOLDER_TYPE, size, bytes: streamFolder(tree, Buffer.from(path), index) }
}

async function scan(tree: Tree, folder: TreeEntry, at: Buffer, scanning: Scanning): Promise<void> {
  const names = (await reading(at, readdir(at, { encoding: 'buffer' }))).sort(compareBytes)
  const found = mapAhead(names, FILES_AHEAD, async (name) => {
    const path = pathUnder(at, [name])
    return { name, path, stats: await reading(path, lstat(path, { bigint: true })) }
  })
  for await (const { name, path, stats } of found) {
    throwIfAborted(scanning.signal)
    const entry = { parent: folder.position, name, ...metadataOf(stats) }
    if (stats.isFile()) tree.add({ ...entry, type: Type.file, size: Number(stats.size) })
    else if (stats.isDirectory()) await scan(tree, tree.add({ ...entry, type: Type.folder }), path, scanning)
    else if (stats.isSymbolicLink())
      tree.add({ ...entry, type: Type.link, target: await reading(path, readlink(path, 'buffer')) })
    else scanning.onSkipped?.(path.toString())
  }
}

function metadataOf({ mode, mtimeNs }: BigIntStats): Pick<Entry, 'mode' | 'modifiedUs'> {
  return { mode: Number(mode), modifiedUs: Number(mtimeNs / 1000n) }
}

async function* streamFolder(tree: Tree, root: Buffer, index: Uint8Array): AsyncGenerator<Uint8Array> {
  const files = tree.entries.filter(({ size }) => size > 0)
  const contents = mapAhead(files, FILES_AHEAD, async (entry) => {
    const path = pathUnder(root, tree.namesOf(entry))
    const chunks = entry.size <= SMALL_FILE_BYTES ? [await reading(path, readFile(path))] : streamFile(path)
    return { path, chunks, size: entry.size }
  })
  for await (const { path, chunks, size } of contents) {
    let read = 0
    for await (const chunk of chunks) {
      if ((read += chunk.length) > size) break
      yield chunk
    }
    ensure(read === size, 'INVALID_INPUT', `${path.toString()} changed while it was being read; try again`)
  }
  yield index
}

async function* streamFile(path: Buffer | string): AsyncGenerator<Uint8Array> {
  try {
    yield* (await open(path)).createReadStream({ highWaterMark: 1 * MiB })
  } catch (error) {
    throw explain('read', path, error)
  }
}

function reading<T>(path: Buffer | string, work: Promise<T>): Promise<T> {
  return work.catch((error: unknown) => {
    throw explain('read', path, error)
  })
}
