import { createHash } from 'node:crypto'
import { copyFile, link, mkdir, mkdtemp, readdir, rm, symlink } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { LevelDatastore } from 'datastore-level'
import { systemCode, toError } from '../base/errors.ts'
import { diskIsFull } from './disk.ts'

export interface StandIn {
  readonly db: LevelDatastore['db']
  /** Holds the original's lock while it is open. */
  readonly lock?: LevelDatastore['db']
  remove(): Promise<void>
}

const SUFFIX = '.stand-in'
/** The temporary folder may lie on the same disk. Linux has another in memory. */
const otherPlaces = (): string[] => [tmpdir(), '/dev/shm']

/** One that a crash left would keep deleted tables on the disk. */
export function eraseStandIn(original: string): Promise<void> {
  return rm(original + SUFFIX, { recursive: true, force: true })
}

/**
 * Opens a copy of a LevelDB that takes no writes meanwhile, to serve its reads while it is reopened. Tables
 * never change, so they are linked; the rest takes as much room as the reopening, and so proves that it has it.
 */
export async function openStandIn(original: string): Promise<StandIn> {
  const path = original + SUFFIX
  const erase = (): Promise<void> => eraseStandIn(original)
  try {
    await erase()
    const db = await openCopy(original, path, link)
    return { db, remove: () => db.close().finally(erase) }
  } catch (error) {
    await erase()
    throw error
  }
}

/** For an index whose disk is too full to open it, since LevelDB first turns its log into a table. */
export async function openStandInElsewhere(original: string): Promise<StandIn> {
  for (const place of otherPlaces()) {
    try {
      return await openIn(place, original)
    } catch (error) {
      if (systemCode(toError(error).cause) === 'LEVEL_LOCKED') throw error
    }
  }
  throw diskIsFull()
}

async function openIn(place: string, original: string): Promise<StandIn> {
  const prefix = `holdfast-index-${createHash('sha256').update(original).digest('hex').slice(0, 16)}-`
  const path = await mkdtemp(join(place, prefix))
  let lock: StandIn['db'] | undefined
  const erase = async (): Promise<void> => {
    await lock?.close()
    await rm(path, { recursive: true, force: true })
  }
  try {
    // An empty LevelDB, whose lock file is the original's.
    await mkdir(join(path, 'lock'))
    await symlink(join(original, 'LOCK'), join(path, 'lock', 'LOCK'))
    lock = new LevelDatastore(join(path, 'lock')).db
    await lock.open()
    // What a crash has left.
    for (const name of await readdir(place))
      if (name.startsWith(prefix) && join(place, name) !== path)
        await rm(join(place, name), { recursive: true }).catch(() => undefined)
    const db = await openCopy(original, join(path, 'copy'), symlink)
    return { db, lock, remove: () => db.close().finally(erase) }
  } catch (error) {
    await erase()
    throw error
  }
}

async function openCopy(
  original: string,
  path: string,
  linkTable: (from: string, to: string) => Promise<void>,
): Promise<StandIn['db']> {
  await mkdir(path, { mode: 0o700 })
  // To open the lock file and close it again would release the lock.
  for (const name of (await readdir(original)).filter((name) => name !== 'LOCK')) {
    const [from, to] = [join(original, name), join(path, name)]
    await (name.endsWith('.ldb') ? linkTable(from, to).catch(() => copyFile(from, to)) : copyFile(from, to))
  }
  const { db } = new LevelDatastore(path)
  await db.open()
  return db
}
