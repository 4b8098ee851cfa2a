import { randomUUID } from 'node:crypto'
import { statfsSync } from 'node:fs'
import { mkdir, open, readdir, readFile, rename, rm, stat } from 'node:fs/promises'
import { dirname, join, resolve } from 'node:path'
import { concat } from '../base/bytes.ts'
import { HoldfastError, systemCode } from '../base/errors.ts'
import { sum } from '../base/lists.ts'
import { mapAhead } from '../base/pipeline.ts'

const OWNER_ONLY = { file: 0o600, folder: 0o700 }
const BLOCK_BYTES = 4096
const STATS_AT_ONCE = 16

/** Writes a new file and syncs its bytes. Its name is safe only once its folder is synced too. */
export async function writeNewFile(path: string, parts: readonly Uint8Array[]): Promise<void> {
  const file = await open(path, 'wx', OWNER_ONLY.file)
  try {
    const { bytesWritten } = await file.writev(parts)
    // Unlike writev, writeFile goes on after a short write, or says why it cannot.
    if (bytesWritten < sum(parts.map(({ length }) => length)))
      await file.writeFile(concat(parts).subarray(bytesWritten))
    await file.datasync()
  } catch (error) {
    await rm(path, { force: true })
    throw error
  } finally {
    await file.close()
  }
}

export async function syncFolder(path: string): Promise<void> {
  // Windows cannot open a folder, and journals its entries anyway.
  if (process.platform === 'win32') return
  const folder = await open(path, 'r')
  await folder.sync().finally(() => folder.close())
}

export async function makeFolder(path: string): Promise<void> {
  const firstMade = await mkdir(path, { recursive: true, mode: OWNER_ONLY.folder })
  if (firstMade === undefined) return
  for (let made = resolve(path); made.length >= resolve(firstMade).length; made = dirname(made)) {
    await syncFolder(dirname(made))
  }
}

/** After a crash, `path` holds the old bytes or the new ones. */
export async function replaceFile(path: string, bytes: Uint8Array): Promise<void> {
  const draft = `${path}.${randomUUID()}.tmp`
  await writeNewFile(draft, [bytes])
  await rename(draft, path)
  await syncFolder(dirname(path))
}

export async function readIfPresent(path: string): Promise<Buffer | undefined> {
  try {
    return await readFile(path)
  } catch (error) {
    if (systemCode(error) === 'ENOENT') return undefined
    throw error
  }
}

export async function readTextIfPresent(path: string): Promise<string | undefined> {
  return (await readIfPresent(path))?.toString()
}

/** What a file of this size takes on the usual file systems. */
export function inWholeBlocks(bytes: number): number {
  return Math.ceil(bytes / BLOCK_BYTES) * BLOCK_BYTES
}

/** The disk that the files directly in `path` take. They may come and go meanwhile. */
export async function sizeOfFiles(
  path: string,
  counts: (name: string) => boolean = () => true,
): Promise<number> {
  const sizeOf = (name: string): Promise<number> =>
    stat(join(path, name)).then(
      ({ size }) => inWholeBlocks(size),
      () => 0,
    )
  const sizes = []
  for await (const size of mapAhead((await readdir(path)).filter(counts), STATS_AT_ONCE, sizeOf))
    sizes.push(size)
  return sum(sizes)
}

/** Of the file system that holds `path`. One that does not tell counts as endless. */
export function diskSpace(path: string): { free: number; total: number } {
  try {
    const { bavail, blocks, bsize } = statfsSync(path)
    if (blocks > 0) return { free: bavail * bsize, total: blocks * bsize }
  } catch {
    // A write will then say what is wrong.
  }
  return { free: Infinity, total: Infinity }
}

export function diskIsFull(cause: unknown = new Error('ENOSPC')): HoldfastError {
  return new HoldfastError('NO_SPACE', 'The disk is full; free some space', { cause })
}

/** Gives a full disk its code; other errors pass unchanged. */
export function explainDiskError(error: unknown): unknown {
  return saysFull(error) ? diskIsFull(error) : error
}

/** LevelDB gives the reason why it cannot open as the cause. */
function saysFull(error: unknown): boolean {
  if (!(error instanceof Error) || error instanceof HoldfastError) return false
  return /ENOSPC|EDQUOT|No space left|quota exceeded/.test(error.message) || saysFull(error.cause)
}
