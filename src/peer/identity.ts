import { join } from 'node:path'
import { fromHex, toHex, utf8 } from '../base/bytes.ts'
import { ensure } from '../base/errors.ts'
import { cleanPasted } from '../base/pasted.ts'
import { type KeyPair, keyPairFromSeed, seedOf } from '../crypto/keys.ts'
import { readTextIfPresent, replaceFile } from '../store/disk.ts'

const FILE = 'identity.key'

export async function readIdentity(dir: string): Promise<KeyPair | undefined> {
  const text = await readTextIfPresent(join(dir, FILE))
  if (text === undefined) return undefined
  const seed = cleanPasted(text)
  ensure(
    /^[\da-f]{64}$/i.test(seed),
    'INVALID_DIR',
    `${join(dir, FILE)} is damaged; restore it from a backup`,
  )
  return keyPairFromSeed(fromHex(seed))
}

/** The folder's identity. If it has none yet, `fresh` becomes it. */
export async function ensureIdentity(dir: string, fresh = keyPairFromSeed()): Promise<KeyPair> {
  const saved = await readIdentity(dir)
  if (saved === undefined) await replaceFile(join(dir, FILE), utf8(`${toHex(seedOf(fresh))}\n`))
  return saved ?? fresh
}
