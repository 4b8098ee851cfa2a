import { existsSync } from 'node:fs'
import { join } from 'node:path'
import { ensure } from '../base/errors.ts'
import { readTextIfPresent } from './disk.ts'

export const FORMAT = 1
export const MARKER = 'holdfast.json'
/** Stands in for the marker while a new folder is being made. */
export const DRAFT_MARKER = `${MARKER}.new`
export const INDEX = 'index'
export const PIECES = 'pieces'

/** Returns whether `dir` is a peer's folder already, and throws if it can be none. It writes nothing. */
export async function checkFolder(dir: string): Promise<boolean> {
  const marker = await readTextIfPresent(join(dir, MARKER))
  if (marker === undefined) {
    const taken = [INDEX, PIECES].find((name) => existsSync(join(dir, name)))
    ensure(
      taken === undefined || existsSync(join(dir, DRAFT_MARKER)),
      'INVALID_DIR',
      `${dir} holds "${taken ?? ''}" but no ${MARKER}; choose another folder`,
    )
    return false
  }
  const format = Number(/"format"\s*:\s*(\d+)/.exec(marker)?.[1])
  ensure(format >= 1, 'INVALID_DIR', `${join(dir, MARKER)} names no format; restore it from a backup`)
  ensure(
    format <= FORMAT,
    'INVALID_DIR',
    `${dir} has format ${format}, newer than ${FORMAT}; upgrade Holdfast`,
  )
  // Starting afresh would forget the peer's votes, and sweep away every piece.
  ensure(
    existsSync(join(dir, INDEX, 'CURRENT')),
    'INVALID_DIR',
    `${join(dir, INDEX)} is missing or emptied; mount or restore it, or import the identity into a new folder`,
  )
  ensure(
    existsSync(join(dir, PIECES)),
    'INVALID_DIR',
    `${join(dir, PIECES)} is missing; mount or restore it, or make it anew to have its contents repaired`,
  )
  return true
}
