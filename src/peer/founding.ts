import { existsSync, statSync } from 'node:fs'
import { z } from 'zod'
import { toHex } from '../base/bytes.ts'
import { ensure } from '../base/errors.ts'
import { checked } from '../base/options.ts'
import { type KeyPair, keyPairFromSeed } from '../crypto/keys.ts'
import { encodeGenesis, networkIdOf, type NetworkRules } from '../ledger/rules/genesis.ts'
import { localAddress, parseAddress } from '../net/addresses.ts'
import { peerIdOf } from '../net/peer-ids.ts'
import { DataFolder } from '../store/folder.ts'
import { ensureIdentity, readIdentity, recordIdentity } from './identity.ts'
import { Listen } from './options.ts'
import { readSettings, saveSettings } from './settings.ts'

export interface FoundingOptions extends Partial<NetworkRules> {
  dir: string
  /** Where the founder will listen; loopback by default. */
  listen?: string | string[]
}

export const FOUNDER_STAKE = 1000
const SOLE_FOUNDER_BALANCE = 1_000_000_000

const number = z.number().optional()
export const Rules = z.strictObject({
  shards: number,
  epochMs: number,
  challengeMs: number,
  challengeSample: number,
  strictChallenges: z.boolean().optional(),
  workBits: number,
  deposit: number,
  starterAllowance: number,
  pricePerMib: number,
})
const FoundingOptions = Rules.extend({ dir: z.string().min(1), listen: Listen.optional() })

/**
 * Makes `dir` the first peer of a new network, with all its credits and, until others stake, all its
 * shards. `createPeer({ dir })` then runs it.
 */
export async function foundNetwork(options: FoundingOptions): Promise<{ networkId: string; peerId: string }> {
  const { dir, listen = [localAddress('tcp')], ...rules } = checked(FoundingOptions, options, 'option')
  listen.forEach(parseAddress)
  const keys =
    (existsSync(dir) && statSync(dir).isDirectory() ? await readIdentity(dir) : undefined) ??
    keyPairFromSeed()
  const founder = { key: keys.publicKey, stake: FOUNDER_STAKE, balance: SOLE_FOUNDER_BALANCE, stores: true }
  const genesis = encodeGenesis([founder], rules, Date.now())
  await provisionFounder(dir, keys, genesis, listen)
  return { networkId: toHex(networkIdOf(genesis)), peerId: peerIdOf(keys.publicKey).toString() }
}

/** Prepares the folder of a peer that genesis names. With no address to listen on, it is a client. */
export async function provisionFounder(
  dir: string,
  keys: KeyPair,
  genesis: Uint8Array,
  listen: string[],
): Promise<void> {
  const folder = await DataFolder.open(dir)
  try {
    ensure(
      readSettings(folder).genesis.length === 0,
      'INVALID_DIR',
      `${dir} already belongs to a network; choose another folder`,
    )
    await recordIdentity(folder.path, await ensureIdentity(folder.path, keys))
    await saveSettings(folder, { genesis, listen, stores: listen.length > 0 })
  } finally {
    await folder.close()
  }
}
