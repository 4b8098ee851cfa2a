import { asBuffer } from '../../base/bytes.ts'
import { ensure } from '../../base/errors.ts'
import { joined, partOf } from '../ranges.ts'
import type { ByteRange, OpenFile } from '../storage-class.ts'
import { type Tree, type TreeEntry, Type } from './tree.ts'

export interface FolderEntry {
  /** From the folder that was listed. */
  path: string
  type: 'file' | 'folder' | 'link'
  size: number
  mode: number
  /** In ISO 8601. */
  modifiedAt?: string
  /** Where a link points. */
  target?: string
}

/** What an id and a path lead to. */
export interface Target {
  /** Of a folder: the contents of its files, end to end. */
  content: OpenFile
  /** Unless the id is of a single file. */
  place?: { tree: Tree; entry: TreeEntry }
}

export function isFolder(target: Target): target is Required<Target> {
  return target.place?.entry.type === Type.folder
}

/** `tree` is that of the stream, if it is a folder's. */
export function targetIn(stream: OpenFile, tree: Tree | undefined, path: string): Target {
  if (tree === undefined) {
    ensure(path === '', 'NOT_FOUND', `The id is of a file, so there is no "${path}" in it`)
    return { content: stream }
  }
  const entry = tree.find(path)
  ensure(
    entry !== undefined,
    'NOT_FOUND',
    `The folder has no "${path}", or that is a link that leads out of it`,
  )
  const runs: ByteRange[] = []
  for (const { offset, size } of entry.type === Type.file ? [entry] : tree.subtree(entry)) {
    const last = runs.at(-1)
    if (last?.end === offset) last.end += size
    else runs.push({ start: offset, end: offset + size })
  }
  const name = entry === tree.root ? (stream.attributes?.name ?? '') : textOf(entry.name)
  const attributes = { name, contentType: entry.contentType }
  return {
    content: { ...joined(runs.map((run) => partOf(stream, run))), attributes },
    place: { tree, entry },
  }
}

/** The target's bytes, which only a file has. */
export function fileOf(target: Target): OpenFile {
  ensure(
    !isFolder(target),
    'INVALID_INPUT',
    'That is a folder; save it to a path, or name a file in it as ID/path',
  )
  return target.content
}

export function entriesOf(target: Target, recursive: boolean): FolderEntry[] {
  ensure(isFolder(target), 'INVALID_INPUT', 'That is a file, and only a folder has entries')
  const { tree, entry: top } = target.place
  return (recursive ? tree.subtree(top).slice(1) : tree.childrenOf(top)).map((entry) => ({
    path: tree.namesOf(entry, top).map(textOf).join('/'),
    type: entry.type,
    size: entry.size,
    mode: entry.mode,
    ...(entry.modifiedUs !== undefined && { modifiedAt: new Date(entry.modifiedUs / 1000).toISOString() }),
    ...(entry.type === Type.link && { target: textOf(entry.target) }),
  }))
}

function textOf(name: Uint8Array): string {
  return asBuffer(name).toString()
}
