import type { Stats } from 'node:fs'
import { lstat } from 'node:fs/promises'
import { sep } from 'node:path'
import { ensure, HoldfastError, systemCode } from '../../base/errors.ts'

const SEPARATOR = Buffer.from(sep)

const REASONS: Record<string, string> = {
  ENOENT: 'no such file or folder',
  ENOTDIR: 'no such file or folder',
  EACCES: 'permission denied',
  EPERM: 'permission denied',
  EISDIR: 'it is a folder',
  EEXIST: 'it exists, perhaps spelt in another case',
  ELOOP: 'it is a link that cannot be followed',
  EROFS: 'the disk is read-only',
  ENOSPC: 'the disk is full',
  EDQUOT: 'the disk is full',
  ENAMETOOLONG: 'the name is too long',
}

export function ensurePath(path: unknown, advice: string): void {
  ensure(typeof path === 'string' && /^[^\0]+$/.test(path), 'INVALID_INPUT', advice)
}

/** Paths are bytes, since a name need not be UTF-8. */
export function pathUnder(folder: Buffer, names: readonly Uint8Array[]): Buffer {
  return Buffer.concat([folder, ...names.flatMap((name) => [SEPARATOR, name])])
}

/** Of the entry itself, not of what a link points to. `undefined` if there is none. */
export async function statsIfPresent(path: Buffer | string): Promise<Stats | undefined> {
  try {
    return await lstat(path)
  } catch (error) {
    if (systemCode(error) === 'ENOENT') return undefined
    throw error
  }
}

/** Puts the file system's usual refusals in plain words; other errors pass unchanged. */
export function explain(verb: string, path: Buffer | string, error: unknown): unknown {
  const code = systemCode(error) ?? ''
  const reason = REASONS[code]
  if (reason === undefined) return error
  return new HoldfastError(
    reason === REASONS.ENOSPC ? 'NO_SPACE' : 'INVALID_INPUT',
    `Cannot ${verb} ${path.toString()}: ${reason}`,
    { cause: error },
  )
}
