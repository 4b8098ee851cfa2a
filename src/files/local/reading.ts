import { createHash } from 'node:crypto'
import type { BigIntStats } from 'node:fs'
import { lstat, open, readdir, readFile, readlink, stat } from 'node:fs/promises'
import { basename, resolve } from 'node:path'
import { compareBytes, KiB, MiB } from '../../base/bytes.ts'
import { HoldfastError } from '../../base/errors.ts'
import { mapAhead } from '../../base/pipeline.ts'
import { throwIfAborted } from '../../base/signals.ts'
import { isDataFolder } from '../../store/contents.ts'
import { FOLDER_TYPE, packIndex } from '../folders/packing.ts'
import { type Entry, Tree, type TreeEntry, Type } from '../folders/tree.ts'
import { DATA_FOLDER, ensureNoDataFolder } from './data-folders.ts'
import { isDraftName } from './draft.ts'
import { ensurePath, explain, pathUnder } from './paths.ts'

export interface LocalSource {
  name: string
  /** Only for a folder. */
  contentType?: string
  /** `undefined` for a pipe or a device. */
  size: number | undefined
  /** The same for as long as nothing in it changes. */
  resumeKey?: string
  bytes: AsyncIterable<Uint8Array>
}

export interface Scanning {
  signal?: AbortSignal
  /** Told of what is left out of a folder, and what that is. */
  onSkipped?: (path: string, what: string) => void
}

interface Scanned {
  tree: Tree
  /** Of each file, when it was listed. */
  versions: Map<TreeEntry, string>
}

interface Listing {
  at: Buffer
  names: Buffer[]
}

const FILES_AHEAD = 16
const SMALL_FILE_BYTES = 256 * KiB

/** A file, or a folder as one stream. The same folder gives the same stream, so a put of it can resume. */
export async function readLocal(path: string, scanning: Scanning = {}): Promise<LocalSource> {
  ensurePath(path, 'Give the path of a file or folder')
  const stats = await reading(path, stat(path, { bigint: true }))
  await ensureNoDataFolder(path)
  const name = basename(resolve(path))
  if (!stats.isDirectory()) {
    const resumeKey = stats.isFile() ? versionOf(stats) : undefined
    return {
      name,
      size: stats.isFile() ? Number(stats.size) : undefined,
      resumeKey,
      bytes: streamFile(path, resumeKey),
    }
  }
  const folder = { tree: new Tree(metadataOf(stats)), versions: new Map<TreeEntry, string>() }
  await scan(folder, folder.tree.root, await list(Buffer.from(path)), scanning)
  const index = packIndex(folder.tree)
  return {
    name,
    contentType: FOLDER_TYPE,
    size: folder.tree.contentBytes + index.length,
    resumeKey: createHash('sha256')
      .update(index)
      .update([...folder.versions.values()].join())
      .digest('hex'),
    bytes: streamFolder(folder, Buffer.from(path), index),
  }
}

async function list(at: Buffer): Promise<Listing> {
  return { at, names: (await reading(at, readdir(at, { encoding: 'buffer' }))).sort(compareBytes) }
}

async function scan(
  folder: Scanned,
  parent: TreeEntry,
  { at, names }: Listing,
  scanning: Scanning,
): Promise<void> {
  const { tree, versions } = folder
  const found = mapAhead(names, FILES_AHEAD, async (name) => {
    const path = pathUnder(at, [name])
    return { name, path, stats: await reading(path, lstat(path, { bigint: true })) }
  })
  for await (const { name, path, stats } of found) {
    throwIfAborted(scanning.signal)
    const entry = { parent: parent.position, name, ...metadataOf(stats) }
    const skip = (what: string): void => scanning.onSkipped?.(path.toString(), what)
    if (isDraftName(name)) skip('an unfinished download')
    else if (stats.isFile())
      versions.set(tree.add({ ...entry, type: Type.file, size: Number(stats.size) }), versionOf(stats))
    else if (stats.isDirectory()) {
      const listing = await list(path)
      if (isDataFolder(listing.names.map(String))) skip(DATA_FOLDER)
      else await scan(folder, tree.add({ ...entry, type: Type.folder }), listing, scanning)
    } else if (stats.isSymbolicLink())
      tree.add({ ...entry, type: Type.link, target: await reading(path, readlink(path, 'buffer')) })
    else skip('a socket, a pipe or a device')
  }
}

/** It changes with every write, even if the writer sets the time of modification back. */
function versionOf({ ino, size, mtimeNs, ctimeNs }: BigIntStats): string {
  return [ino, size, mtimeNs, ctimeNs].join('-')
}

function metadataOf({ mode, mtimeNs }: BigIntStats): Pick<Entry, 'mode' | 'modifiedUs'> {
  return { mode: Number(mode), modifiedUs: Number(mtimeNs / 1000n) }
}

async function* streamFolder(
  { tree, versions }: Scanned,
  root: Buffer,
  index: Uint8Array,
): AsyncGenerator<Uint8Array> {
  const files = [...versions].filter(([{ size }]) => size > 0)
  const contents = mapAhead(files, FILES_AHEAD, async ([entry, version]) => {
    const path = pathUnder(root, tree.namesOf(entry))
    if (entry.size > SMALL_FILE_BYTES) return { path, size: entry.size, chunks: streamFile(path, version) }
    const chunks = [await reading(path, readFile(path))]
    await ensureUnchanged(path, version)
    return { path, size: entry.size, chunks }
  })
  for await (const { path, chunks, size } of contents) {
    let read = 0
    for await (const chunk of chunks) {
      if ((read += chunk.length) > size) break
      yield chunk
    }
    if (read !== size) throw changed(path)
  }
  yield index
}

async function* streamFile(path: Buffer | string, version?: string): AsyncGenerator<Uint8Array> {
  try {
    yield* (await open(path)).createReadStream({ highWaterMark: 1 * MiB })
  } catch (error) {
    throw explain('read', path, error)
  }
  if (version !== undefined) await ensureUnchanged(path, version)
}

async function ensureUnchanged(path: Buffer | string, version: string): Promise<void> {
  if (versionOf(await reading(path, stat(path, { bigint: true }))) !== version) throw changed(path)
}

function changed(path: Buffer | string): HoldfastError {
  return new HoldfastError('INVALID_INPUT', `${path.toString()} changed while it was being read; try again`)
}

function reading<T>(path: Buffer | string, work: Promise<T>): Promise<T> {
  return work.catch((error: unknown) => {
    throw explain('read', path, error)
  })
}
