import { randomUUID } from 'node:crypto'
import { open, rename, rm, stat } from 'node:fs/promises'
import { basename, dirname, join } from 'node:path'
import { MiB } from '../base/bytes.ts'
import { ensure, HoldfastError, systemCode } from '../base/errors.ts'

const REASONS: Record<string, string> = {
  ENOENT: 'no such file or folder',
  ENOTDIR: 'no such file or folder',
  EACCES: 'permission denied',
  EPERM: 'permission denied',
  EISDIR: 'it is a folder',
  EROFS: 'the disk is read-only',
  ENOSPC: 'the disk is full',
  ENAMETOOLONG: 'the name is too long',
}

function explain(verb: string, path: string, error: unknown): unknown {
  const code = systemCode(error) ?? ''
  const reason = REASONS[code]
  if (reason === undefined) return error
  return new HoldfastError(
    code === 'ENOSPC' ? 'NO_SPACE' : 'INVALID_INPUT',
    `Cannot ${verb} ${path}: ${reason}`,
    { cause: error },
  )
}

export interface LocalFile {
  /** `undefined` for a pipe or a device. */
  size: number | undefined
  bytes: AsyncIterable<Uint8Array>
}

export async function readLocalFile(path: string): Promise<LocalFile> {
  const stats = await stat(path).catch((error: unknown) => {
    throw explain('read', path, error)
  })
  ensure(!stats.isDirectory(), 'INVALID_INPUT', `Cannot read ${path}: it is a folder`)
  async function* bytes(): AsyncGenerator<Uint8Array> {
    try {
      yield* (await open(path)).createReadStream({ highWaterMark: 1 * MiB })
    } catch (error) {
      throw explain('read', path, error)
    }
  }
  return { size: stats.isFile() ? stats.size : undefined, bytes: bytes() }
}

/** `path` appears only once it is whole and on disk. A device or a pipe is written in place. */
export async function writeLocalFile(path: string, bytes: AsyncIterable<Uint8Array>): Promise<void> {
  const existing = await stat(path).catch(() => undefined)
  const inPlace = existing !== undefined && !existing.isFile()
  const draft = inPlace ? path : join(dirname(path), `.${basename(path).slice(0, 64)}.${randomUUID()}.part`)
  try {
    const file = await open(draft, inPlace ? 'w' : 'wx')
    try {
      for await (const chunk of bytes) await file.writeFile(chunk)
      if (!inPlace) await file.datasync()
    } finally {
      await file.close()
    }
    if (!inPlace) await rename(draft, path)
  } catch (error) {
    if (!inPlace) await rm(draft, { force: true }).catch(() => undefined)
    throw explain('write', path, error)
  }
}
