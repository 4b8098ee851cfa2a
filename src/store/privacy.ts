import { chmod, readdir, stat } from 'node:fs/promises'
import { join } from 'node:path'
import { holdsOnlyPeersFiles, isPeersName } from './contents.ts'

const OTHERS = 0o077

/**
 * Shuts other users out of a data folder: LevelDB makes its files as the umask allows, and a copy may have
 * any modes. A folder that holds other things too stays as it is, and only what is the peer's in it is closed.
 * Resolves to the names that are still open, as on a file system without modes.
 */
export async function keepPrivate(dir: string): Promise<string[]> {
  if (process.platform === 'win32') return []
  const names = await readdir(dir)
  const isShut = holdsOnlyPeersFiles(names) && (await close(dir))
  const own = names.filter(isPeersName)
  const closed = await Promise.all(own.map((name) => close(join(dir, name))))
  return isShut ? [] : own.filter((_, at) => !closed[at])
}

async function close(path: string): Promise<boolean> {
  const modeOf = async (): Promise<number> => (await stat(path).catch(() => undefined))?.mode ?? 0
  const mode = await modeOf()
  if ((mode & OTHERS) === 0) return true
  await chmod(path, mode & 0o7700).catch(() => undefined)
  return ((await modeOf()) & OTHERS) === 0
}
