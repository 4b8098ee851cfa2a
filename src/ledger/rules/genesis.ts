import { NO_BYTES, toHex } from '../../base/bytes.ts'
import { decode } from '../../base/codec.ts'
import { ensure } from '../../base/errors.ts'
import { sum } from '../../base/lists.ts'
import { MAX_SHARDS, MIN_SHARDS } from '../../coding/geometry.ts'
import { hashFor } from '../../crypto/hash.ts'
import { KEY_BYTES } from '../../crypto/keys.ts'
import { MAX_WORK_BITS } from '../../crypto/work.ts'
import { Phase } from '../../generated/ledger-state.ts'
import { Genesis } from '../../generated/ledger.ts'
import type { Draft } from '../state.ts'
import { accounts } from './accounts.ts'
import { committees, CURRENT, epochs } from './committee.ts'
import { enrol } from './registry.ts'
import { dealShards } from './shards.ts'

/** What a network's founders settle for good. */
export interface NetworkRules {
  /** How many slivers each blob has, and how many votes there are. */
  shards: number
  epochMs: number
  /** How long a challenge waits for the rest once a quorum has passed. */
  challengeMs: number
  /** How many blobs a challenge covers at least; with fewer stored, it covers all. */
  challengeSample: number
  /** Serve readers secondary slivers only, as the proof of asynchronous challenges needs. */
  strictChallenges: boolean
  /** The leading zero bits of the proof of work for an account, and for each epoch's registration. */
  workBits: number
  /** Above 0, registering costs this deposit instead of work. */
  deposit: number
  starterAllowance: number
  /** Credits for each started MiB, redundancy included, and epoch. */
  pricePerMib: number
}

const VERSION = 1

const DEFAULT_RULES: NetworkRules = {
  shards: 10,
  epochMs: 24 * 60 * 60 * 1000,
  challengeMs: 2 * 60 * 1000,
  // A member that keeps 90% of its blobs passes with odds below 10^-29.
  challengeSample: 640,
  strictChallenges: false,
  workBits: 16,
  deposit: 0,
  starterAllowance: 1_000_000,
  pricePerMib: 1,
}

const RANGES = {
  shards: [MIN_SHARDS, Math.min(MAX_SHARDS, 1000)],
  epochMs: [100, 2 ** 40],
  challengeMs: [100, 2 ** 27],
  challengeSample: [1, 2 ** 31],
  workBits: [0, MAX_WORK_BITS],
  deposit: [0, 2 ** 50],
  starterAllowance: [0, 2 ** 50],
  pricePerMib: [0, 2 ** 20],
} as const

export function encodeGenesis(
  founders: Genesis.Founder[],
  rules: Partial<NetworkRules>,
  startedAt: number,
): Uint8Array {
  const chosen = Object.entries<unknown>(rules).filter(([, value]) => value !== undefined)
  const genesis = { ...DEFAULT_RULES, ...Object.fromEntries(chosen), version: VERSION, founders, startedAt }
  checkGenesis(genesis)
  return Genesis.encode(genesis)
}

export function decodeGenesis(bytes: Uint8Array): Genesis {
  const genesis = decode(Genesis, bytes, 'genesis')
  checkGenesis(genesis)
  return genesis
}

export function networkIdOf(genesisBytes: Uint8Array): Uint8Array {
  return hashFor('genesis', genesisBytes)
}

function checkGenesis(genesis: Genesis): void {
  const { version, founders } = genesis
  ensure(
    version === VERSION,
    'INVALID_INPUT',
    `The network has version ${version}; upgrade Holdfast to join it`,
  )
  for (const [rule, [least, most]] of Object.entries(RANGES)) {
    const value = genesis[rule as keyof typeof RANGES]
    const inRange = Number.isInteger(value) && value >= least && value <= most
    ensure(inRange, 'INVALID_INPUT', `${rule} must be a whole number from ${least} to ${most}, not ${value}`)
  }
  const keys = new Set(founders.filter(({ key }) => key.length === KEY_BYTES).map(({ key }) => toHex(key)))
  ensure(keys.size === founders.length, 'INVALID_INPUT', 'Each founder needs a key of its own')
  ensure(
    founders.some(({ stake }) => stake > 0),
    'INVALID_INPUT',
    'At least one founder needs stake',
  )
  const credits = sum(founders.map(({ stake, balance }) => stake + balance + genesis.deposit))
  ensure(Number.isSafeInteger(credits), 'INVALID_INPUT', 'The founders have too many credits')
}

export function writeFirstState(state: Draft, genesis: Genesis, networkId: Uint8Array): void {
  const { founders, shards, startedAt, starterAllowance: allowance } = genesis
  epochs.set(state, CURRENT, {
    number: 0,
    phase: Phase.OPEN,
    startedAt,
    voices: [],
    coin: NO_BYTES,
    passed: [],
  })
  for (const { key, balance, stake, stores } of founders) {
    const deposit = stores ? genesis.deposit : 0
    accounts.update(state, toHex(key), (account) => {
      Object.assign(account, { balance, stake, allowance, deposit, opened: true })
    })
    if (stores) enrol(state, key, 0, [])
  }
  const stakers = founders.filter(({ stake }) => stake > 0).map(({ key, stake }) => ({ key, stake }))
  committees.set(state, 0, { epoch: 0, members: dealShards(shards, stakers, []), beacon: networkId })
}
