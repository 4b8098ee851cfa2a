// Which process has a data folder open. LevelDB's lock knows, but trying it could keep a peer from starting.
import { readdir, rm, stat, writeFile } from 'node:fs/promises'
import { join } from 'node:path'
import { isRunning, processName } from '../base/processes.ts'

const PREFIX = 'open-by.'

/**
 * Call it with the lock held. The file is empty, so that it fits on a full disk, and its name has the folder's
 * inode, so that a copy does not seem open. Resolves to the way to remove it.
 */
export async function noteHolder(dir: string): Promise<() => Promise<void>> {
  const remove = (name: string): Promise<void> => rm(join(dir, name), { force: true })
  for (const name of await readdir(dir)) if (name.startsWith(PREFIX)) await remove(name)
  const name = (await prefixIn(dir)) + processName()
  await writeFile(join(dir, name), '', { mode: 0o600 }).catch(() => undefined)
  return () => remove(name)
}

/** The pid of the process whose peer has `dir` open, if there is one. */
export async function holderOf(dir: string): Promise<number | undefined> {
  try {
    const prefix = await prefixIn(dir)
    const noted = (await readdir(dir)).filter((name) => name.startsWith(prefix))
    const holder = noted.map((name) => name.slice(prefix.length)).find(isRunning)
    return holder === undefined ? undefined : parseInt(holder)
  } catch {
    return undefined
  }
}

async function prefixIn(dir: string): Promise<string> {
  return `${PREFIX}${(await stat(dir, { bigint: true })).ino}.`
}
