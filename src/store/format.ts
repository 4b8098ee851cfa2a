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
export const WRITE_COUNT = `${INDEX}.count`
export const OLD_INDEX = `${INDEX}.damaged`
/** Says what damage a running peer found. */
export const NEEDS_REPAIR = 'needs-repair'
export const REPAIR_ADVICE = 'run `holdfast repair`'

/** Gives `undefined` with no marker, and `NaN` for one that names no format. */
export async function readFormat(dir: string): Promise<number | undefined> {
  const marker = await readTextIfPresent(join(dir, MARKER))
  return marker === undefined ? undefined : Number(/"format"\s*:\s*(\d+)/.exec(marker)?.[1])
}

export function ensureKnownFormat(dir: string, format: number): void {
  ensure(
    !(format > FORMAT),
    'INVALID_DIR',
    `${dir} has format ${format}, newer than ${FORMAT}; upgrade Holdfast, or if no later release has used it, ${REPAIR_ADVICE}`,
  )
}

/** Returns whether `dir` is a peer's folder already, and throws if it can be none. It writes nothing. */
export async function checkFolder(dir: string): Promise<boolean> {
  const format = await readFormat(dir)
  if (format === undefined) {
    const taken = [INDEX, PIECES].find((name) => existsSync(join(dir, name)))
    ensure(
      taken === undefined || existsSync(join(dir, DRAFT_MARKER)),
      'INVALID_DIR',
      `${dir} holds "${taken ?? ''}" but no ${MARKER}; choose another folder, or if it is a peer's, ${REPAIR_ADVICE}`,
    )
    return false
  }
  ensure(format >= 1, 'INVALID_DIR', `${join(dir, MARKER)} names no format; ${REPAIR_ADVICE}`)
  ensureKnownFormat(dir, format)
  // Starting afresh would forget the peer's votes and its pieces.
  ensure(
    existsSync(join(dir, INDEX, 'CURRENT')),
    'INVALID_DIR',
    `${join(dir, INDEX)} is missing or emptied; mount it, or ${REPAIR_ADVICE}`,
  )
  ensure(
    existsSync(join(dir, PIECES)),
    'INVALID_DIR',
    `${join(dir, PIECES)} is missing; mount it, or ${REPAIR_ADVICE} to have its contents fetched again`,
  )
  return true
}
