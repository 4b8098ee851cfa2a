import { copyFile, link, mkdir, readdir, rm } from 'node:fs/promises'
import { join } from 'node:path'
import { LevelDatastore } from 'datastore-level'

export interface StandIn {
  readonly db: LevelDatastore['db']
  remove(): Promise<void>
}

const SUFFIX = '.stand-in'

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
    await mkdir(path, { mode: 0o700 })
    // To open the lock file and close it again would release the lock.
    for (const name of (await readdir(original)).filter((name) => name !== 'LOCK')) {
      const [from, to] = [join(original, name), join(path, name)]
      await (name.endsWith('.ldb') ? link(from, to).catch(() => copyFile(from, to)) : copyFile(from, to))
    }
    const { db } = new LevelDatastore(path)
    await db.open()
    return { db, remove: () => db.close().finally(erase) }
  } catch (error) {
    await erase()
    throw error
  }
}
