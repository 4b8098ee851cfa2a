import { readdir, realpath } from 'node:fs/promises'
import { basename, dirname } from 'node:path'
import { ensure } from '../../base/errors.ts'
import { isDataFolder, isOwnName } from '../../store/contents.ts'

export const DATA_FOLDER = 'a Holdfast data folder, with secret keys'

/** Refuses a peer's or a devnet's folder, and what they keep in it, by whatever links `path` leads there. */
export async function ensureNoDataFolder(path: string): Promise<void> {
  const advice = 'back up the key with `holdfast identity export`'
  const isOne = async (folder: string): Promise<boolean> =>
    isDataFolder(await readdir(folder).catch(() => []))
  // A pipe has no real path.
  let at = await realpath(path).catch(() => '')
  ensure(!(await isOne(at)), 'INVALID_INPUT', `${path} is ${DATA_FOLDER}, and is never stored; ${advice}`)
  for (; dirname(at) !== at; at = dirname(at))
    ensure(
      !isOwnName(basename(at)) || !(await isOne(dirname(at))),
      'INVALID_INPUT',
      `${path} is part of ${DATA_FOLDER}, and is never stored; ${advice}`,
    )
}
