import { mkdir, realpath, rename, stat, writeFile } from 'node:fs/promises'
import { dirname, join, resolve } from 'node:path'
import { syncFolder } from '../../store/disk.ts'
import { fileOf, isFolder, type Target } from '../folders/folder.ts'
import { partOf, readReporting, type Reading } from '../ranges.ts'
import type { ByteRange } from '../storage-class.ts'
import { Draft, draftName } from './draft.ts'
import { ensurePath, explain, statsIfPresent } from './paths.ts'
import { ensureReplaceable, Placing } from './placing.ts'

export interface Saving extends Reading {
  /** Only a draft of the same id is resumed. */
  id: string
  range?: Partial<ByteRange>
  force?: boolean
}

/** Nothing appears at `destination` until all is there. A device or a pipe is written in place. */
export async function saveLocal(whole: Target, destination: string, saving: Saving): Promise<void> {
  ensurePath(destination, 'Give a path to save to')
  const target = saving.range ? { ...whole, content: partOf(fileOf(whole), saving.range) } : whole
  try {
    const found = await stat(destination).catch(() => undefined)
    if (found?.isBlockDevice()) ensureReplaceable(Buffer.from(destination), found, saving.force ?? false)
    if (found && !found.isFile() && !found.isDirectory())
      await writeFile(destination, readReporting(fileOf(target), saving))
    else if (found?.isDirectory() && isFolder(target)) {
      const path = await realpath(destination)
      await saveThroughDraft(target, path, path, saving)
    } else await saveThroughDraft(target, resolve(destination), dirname(resolve(destination)), saving)
  } catch (error) {
    throw explain('write', destination, error)
  }
}

async function saveThroughDraft(target: Target, path: string, beside: string, saving: Saving): Promise<void> {
  const { id, range, force = false } = saving
  const { content, place } = target
  const destination = Buffer.from(path)
  const placing = place && !range ? new Placing(place.tree, place.entry) : undefined
  const ensureFree = async (): Promise<unknown> =>
    placing
      ? placing.planMoves(destination, force)
      : ensureReplaceable(destination, await statsIfPresent(destination), force)
  await ensureFree()

  await mkdir(beside, { recursive: true })
  const draft = await Draft.open(
    join(beside, draftName(JSON.stringify([id, place?.entry.position, range, path]))),
  )
  try {
    const files = placing?.filesUnder(draft.content) ?? [{ path: draft.content, size: content.size }]
    const start = await draft.resume(files)
    await placing?.makeFolders(draft.content)
    await draft.fill(files, readReporting(content, saving, start))
    await ensureFree()
    await draft.seal()
    await placing?.finishFiles(draft.content)
    await (placing ? placing.move(draft.content, destination, force) : rename(draft.content, destination))
    await syncFolder(beside)
  } finally {
    await draft.close()
  }
}
