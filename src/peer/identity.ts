import { stat } from 'node:fs/promises'
import { join } from 'node:path'
import { equalBytes, fromHex, toHex, utf8 } from '../base/bytes.ts'
import { ensure } from '../base/errors.ts'
import { cleanPasted } from '../base/pasted.ts'
import { type KeyPair, keyPairFromSeed, seedOf } from '../crypto/keys.ts'
import { makeFolder, readTextIfPresent, replaceFile } from '../store/disk.ts'
import { checkFolder } from '../store/format.ts'

const FILE = 'identity.key'

export async function readIdentity(dir: string): Promise<KeyPair | undefined> {
  const text = await readTextIfPresent(join(dir, FILE))
  if (text === undefined) return undefined
  const keys = parseIdentity(text)
  ensure(keys !== undefined, 'INVALID_DIR', `${join(dir, FILE)} is damaged; restore it from a backup`)
  return keys
}

export function formatIdentity(keys: KeyPair): string {
  return toHex(seedOf(keys))
}

function parseIdentity(text: string): KeyPair | undefined {
  const seed = cleanPasted(text)
  return /^[\da-f]{64}$/i.test(seed) ? keyPairFromSeed(fromHex(seed)) : undefined
}

/** The folder's identity. If it has none yet, `fresh` becomes it. */
export async function ensureIdentity(dir: string, fresh = keyPairFromSeed()): Promise<KeyPair> {
  const saved = await readIdentity(dir)
  if (saved === undefined) await replaceFile(join(dir, FILE), utf8(`${formatIdentity(fresh)}\n`))
  return saved ?? fresh
}

/** Gives a folder the identity that was exported from another. It never replaces one. */
export async function importIdentity(dir: string, text: string): Promise<KeyPair> {
  const keys = parseIdentity(text)
  ensure(
    keys !== undefined,
    'INVALID_INPUT',
    'That is not an identity; `holdfast identity export` gives 64 hex digits',
  )
  await checkFolder(dir)
  await makeFolder(dir)
  const { publicKey } = await ensureIdentity(dir, keys)
  ensure(
    equalBytes(publicKey, keys.publicKey),
    'INVALID_DIR',
    `${dir} has another identity already; choose a new folder`,
  )
  return keys
}

/** Whether other users of this machine could read the folder's identity. Windows has no such modes. */
export async function isIdentityExposed(dir: string): Promise<boolean> {
  return process.platform !== 'win32' && ((await stat(join(dir, FILE))).mode & 0o077) !== 0
}
