import { stat } from 'node:fs/promises'
import { join } from 'node:path'
import { equalBytes, fromHex, toHex, utf8 } from '../base/bytes.ts'
import { ensure } from '../base/errors.ts'
import { range } from '../base/lists.ts'
import { cleanPasted } from '../base/pasted.ts'
import { KEY_BYTES, type KeyPair, keyPairFromSeed, seedOf } from '../crypto/keys.ts'
import { accountOf } from '../ledger/rules/accounts.ts'
import type { ServiceContext } from '../ledger/service.ts'
import { makeFolder, readIfPresent, readTextIfPresent, replaceFile } from '../store/disk.ts'
import { checkFolder, REPAIR_ADVICE } from '../store/format.ts'
import { readRecord, updateRecord } from './record.ts'

export const IDENTITY = 'identity.key'
export const RESTORE_ADVICE = 'restore it with `holdfast identity import`'
const MAX_CORRECTED_BYTES = 128

/** Throws unless the key is the one that the folder was made with. */
export async function readIdentity(dir: string): Promise<KeyPair | undefined> {
  const text = await readTextIfPresent(join(dir, IDENTITY))
  if (text === undefined) return undefined
  const keys = parseIdentity(text)
  ensure(
    keys !== undefined && equalBytes(keys.publicKey, (await recordedKey(dir)) ?? keys.publicKey),
    'INVALID_DIR',
    wrongKeyIn(dir, text.length >= 2 * KEY_BYTES),
  )
  return keys
}

/** From now on the folder refuses every other key. */
export function recordIdentity(dir: string, { publicKey }: KeyPair): Promise<void> {
  return updateRecord(dir, { publicKey })
}

/** A folder of release 0.1.0 has no record of its key, but its ledger knows every peer that holds data. */
export async function confirmIdentity(
  dir: string,
  { ledger, pieces, signer }: ServiceContext,
): Promise<void> {
  if ((await recordedKey(dir)) !== undefined || !ledger.recovery.isComplete) return
  if (accountOf(ledger.state, signer.publicKey).opened) return recordIdentity(dir, signer.keys)
  ensure(pieces.usage.count === 0, 'INVALID_DIR', wrongKeyIn(dir, true))
}

function wrongKeyIn(dir: string, mayBeCorrected: boolean): string {
  const advice = mayBeCorrected ? `${REPAIR_ADVICE}, or ${RESTORE_ADVICE}` : RESTORE_ADVICE
  return `${join(dir, IDENTITY)} is damaged, or is another peer's key; ${advice}`
}

export async function recordedKey(dir: string): Promise<Uint8Array | undefined> {
  const publicKey = (await readRecord(dir))?.publicKey
  return publicKey?.length ? publicKey : undefined
}

/**
 * Resolves to whether it has corrected one wrong bit. If the key is beyond that it throws, unless `mayBeUnknown`
 * and it is a valid one.
 */
export async function correctIdentity(
  dir: string,
  isKnown: (publicKey: Uint8Array) => boolean,
  mayBeUnknown = false,
): Promise<boolean> {
  const path = join(dir, IDENTITY)
  const bytes = (await readIfPresent(path)) ?? Buffer.alloc(0)
  const isRight = (keys: KeyPair | undefined): keys is KeyPair =>
    keys !== undefined && isKnown(keys.publicKey)
  const isValid = parseIdentity(bytes.toString()) !== undefined
  if (isRight(parseIdentity(bytes.toString()))) return false
  const keys = range(8 * Math.min(bytes.length, MAX_CORRECTED_BYTES))
    .map((bit) => bytes.map((byte, at) => (at === bit >> 3 ? byte ^ (1 << (bit & 7)) : byte)))
    .map((guess) => parseIdentity(Buffer.from(guess).toString()))
    .find(isRight)
  if (keys === undefined && isValid && mayBeUnknown) return false
  ensure(
    keys !== undefined,
    'INVALID_DIR',
    `${path} is lost, and no repair can work it out; move it away, and ${RESTORE_ADVICE}`,
  )
  await writeIdentity(dir, keys)
  return true
}

function writeIdentity(dir: string, keys: KeyPair): Promise<void> {
  return replaceFile(join(dir, IDENTITY), utf8(`${formatIdentity(keys)}\n`))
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
  if (saved !== undefined) return saved
  const isLost = (await recordedKey(dir)) !== undefined
  ensure(!isLost, 'INVALID_DIR', `${dir} has lost its ${IDENTITY}; ${RESTORE_ADVICE}`)
  await writeIdentity(dir, fresh)
  return fresh
}

/** Gives a folder the identity that was exported from another. It replaces only one that is damaged. */
export async function importIdentity(dir: string, text: string): Promise<KeyPair> {
  const keys = parseIdentity(text)
  ensure(
    keys !== undefined,
    'INVALID_INPUT',
    'That is not an identity; `holdfast identity export` gives 64 hex digits',
  )
  const recorded = await recordedKey(dir)
  if (recorded === undefined) await checkFolder(dir)
  const saved = parseIdentity((await readTextIfPresent(join(dir, IDENTITY))) ?? '')
  const publicKey = recorded ?? saved?.publicKey ?? keys.publicKey
  ensure(
    equalBytes(publicKey, keys.publicKey),
    'INVALID_DIR',
    `${dir} has another identity already; choose a new folder`,
  )
  await makeFolder(dir)
  await writeIdentity(dir, keys)
  return keys
}

/** Whether other users of this machine could read the folder's identity. Windows has no such modes. */
export async function isIdentityExposed(dir: string): Promise<boolean> {
  return process.platform !== 'win32' && ((await stat(join(dir, IDENTITY))).mode & 0o077) !== 0
}
