// The orders that start this process's peer, put faults on it, and look at it.
import { mkdir } from 'node:fs/promises'
import { multiaddr } from '@multiformats/multiaddr'
import { fromHex, toHex } from '../../../dist/base/bytes.js'
import { hasCode } from '../../../dist/base/errors.js'
import { Inhabitant } from '../../../dist/devnet/inhabitant.js'
import { Layout } from '../../../dist/devnet/layout.js'
import { formatInvite } from '../../../dist/peer/invite.js'
import { peerOf } from '../../../dist/peer/peer.js'
import { startRuntime } from '../../../dist/peer/runtime.js'
import { Disk } from '../../../test/power/disk.js'
import { watchMoments } from '../../../test/power/moments.js'
import { self } from './self.js'
import { witnessChains, witnessedLogger, witnessVote } from './witness.js'

const SYNC_MS = 2

const logger = witnessedLogger()
const trueTime = Date.now
let fatalMoment

function onMoment(moment, { vote }) {
  if (vote !== undefined) witnessVote(vote)
  if (moment !== fatalMoment) return
  fatalMoment = undefined
  // The promise gets out, and nothing more reaches the disk.
  self.disk.cut()
  process.send = () => false
  setTimeout(() => process.kill(process.pid, 'SIGKILL'))
}

/** A client has no `index`. */
export async function prepare({ devnet, dir, index }) {
  await mkdir(dir, { recursive: true })
  self.layout = await Layout.open(devnet, {})
  self.disk = new Disk(dir, SYNC_MS)
  if (index === undefined) return
  self.inhabitant = new Inhabitant(self.layout, index, logger)
  self.inhabitant.conduct.extra = watchMoments(onMoment)
}

export async function start(contacts) {
  const { inhabitant, layout, disk } = self
  if (inhabitant === undefined) {
    const join = formatInvite({
      networkId: layout.networkId,
      addresses: contacts.map((text) => multiaddr(text)),
    })
    self.runtime = await startRuntime({ dir: disk.root, join, logger })
  } else {
    await inhabitant.start(contacts)
    self.runtime = inhabitant.running
  }
  self.peer = peerOf(self.runtime)
  witnessChains(self.runtime)
  return {
    id: self.peer.id,
    did: self.peer.did,
    key: toHex(self.runtime.network.self),
    addresses: self.peer.info().addresses,
  }
}

/** Storage peers alone keep up a partition, since clients take no connections. */
export function impose({ skewMs = 0, fullness, sides = new Map() }) {
  Date.now = () => trueTime() + skewMs
  self.disk.fullness = fullness
  self.inhabitant?.divide(sides)
}

export function dieAfter(moment) {
  fatalMoment = moment
}

export const registered = () => self.inhabitant.registered()
export const wipe = () => self.inhabitant.wipe()
export const damage = (how, seed) => self.inhabitant.damage(how, seed)
export const misbehave = (behaviour) => self.inhabitant.misbehave(behaviour)
export const pardon = (key) => self.runtime.network.reputation.pardon(fromHex(key))
export const refresh = () => self.runtime.ledger.refresh()
export const settle = () => self.runtime.settle()
export const leave = () => self.runtime.handover.leave()
export const transfer = (to, amount) => self.peer.transfer(to, amount)
export const info = () => self.peer.info()

/** Resolves to what stands in the way, if anything does. */
export async function stakeUpTo(amount) {
  await refresh()
  const { balance, stake } = info().credits
  if (balance + stake < amount) return ['it has yet to see its funds']
  if (stake < amount) await self.peer.stake(amount - stake)
}

export function hurry(epoch) {
  const { ledger } = self.runtime
  if (ledger.epoch.number === epoch) ledger.membership.hurry()
}

/** Whether or not its peer runs. */
export const damagedPieces = () => self.inhabitant?.withFolder(damagedIn) ?? []

async function damagedIn({ pieces }) {
  const damaged = []
  for await (const key of pieces.keys({})) {
    await pieces.getAll(key).catch((error) => {
      if (!hasCode(error, 'DAMAGED')) throw error
      damaged.push(key)
    })
  }
  return damaged
}
