import { expect } from 'vitest'
import { fragmentIndex, hashOfChunk } from '../../src/archive/groups.ts'
import { FragmentStore } from '../../src/archive/keeper/fragments.ts'
import { liveGroup } from '../../src/archive/keeper/parts.ts'
import { Locator } from '../../src/archive/locate.ts'
import { askClaims, CLAIMS_PURPOSE, claimsMessage } from '../../src/archive/protocol.ts'
import { mint } from '../../src/archive/witnesses.ts'
import { concat, equalBytes, fromHex } from '../../src/base/bytes.ts'
import { sum } from '../../src/base/lists.ts'
import { Scope } from '../../src/base/signals.ts'
import { Fountain } from '../../src/coding/fountain.ts'
import { altering } from '../../src/devnet/faults/fault.ts'
import { Claims, FragmentHeader } from '../../src/generated/archive.ts'
import { digest, seededBytes } from '../support/data.js'
import { startDevnet } from '../support/devnet.js'
import { holdersByGroup, running } from './turnover.js'

export * from './turnover.js'

export const never = new Scope().signal
export const failsWith = (promise, code) => expect(promise).rejects.toMatchObject({ code })
export const sizesOf = async (net) => [...(await holdersByGroup(net)).values()].map(({ length }) => length)
export const storedBytes = (net) => sum(running(net).map((peer) => peer.running.pieces.usage.bytes))

/** A devnet on which peer 0 has stored an archive. */
export async function archived(options, length = 50_000) {
  const net = await startDevnet({ transport: 'memory', committee: 1, seed: 5, ...options })
  const bytes = seededBytes(length)
  const { id } = await net.peers[0].put(bytes, { class: 'archive' })
  return { net, bytes, id, held: async () => (await net.peers[0].status(id)).pieces.held }
}

/** A group's chunk and fragments, straight from the disks. */
async function readGroup(net, key, holders) {
  const [, lease, hash] = key.split('/')
  const group = liveGroup(net.at(holders[0]).running, { lease: fromHex(lease), chunk: fromHex(hash) })
  const symbols = await Promise.all(
    holders.map(async (at) => ({
      index: fragmentIndex(group.chunk, net.at(at).key),
      data: await net.at(at).running.pieces.get(key, 1),
    })),
  )
  return { group, symbols, chunk: await new Fountain(group.shape.needed).decode(symbols) }
}

/** Every fragment on every disk is the one that its holder's index makes of the true chunk. */
export async function expectOnlyTruth(net) {
  for (const [key, holders] of await holdersByGroup(net)) {
    const { group, symbols, chunk } = await readGroup(net, key, holders)
    expect(hashOfChunk(chunk)).toEqual(group.chunk)
    const indexes = symbols.map(({ index }) => index)
    const truth = await new Fountain(group.shape.needed).encode(chunk, indexes)
    expect(digest(concat(symbols.map(({ data }) => data)))).toBe(digest(concat(truth)))
  }
}

/** Each group as it is now, with its `members` and `outsiders` best first. `plant` gives any peer its true fragment. */
export async function survey(net) {
  const locator = new Locator(net.at(0).running)
  const surveyed = [...(await holdersByGroup(net))].map(async ([key, holders]) => {
    const { group, chunk } = await readGroup(net, key, holders)
    const { candidates } = await locator.locateOne(group, never)
    const peers = candidates.map(({ peer }) => net.inhabitants.find(({ key }) => equalBytes(key, peer)))
    const { seals } = FragmentHeader.decode(await net.at(holders[0]).running.pieces.get(key))
    const stamp = { ...group, seals }
    const [members, outsiders] = [peers.slice(0, group.shape.wanted), peers.slice(group.shape.wanted)]
    const fragmentOf = (peer) => mint(group, chunk, peer.key, [], never)
    const plant = async (peer) => new FragmentStore(peer.running).put(stamp, await fragmentOf(peer))
    const holding = () => peers.filter((peer) => peer.running.pieces.has(key))
    return { key, group, stamp, candidates, members, outsiders, fragmentOf, plant, holding }
  })
  return Promise.all(surveyed)
}

/** Middleware that changes a peer's claims, and signs them again. */
export function claiming({ signer }, changesTo) {
  return altering(askClaims, (answer, request) => {
    const claims = Claims.encode({ ...Claims.decode(answer.claims), ...changesTo(request) })
    return { claims, signature: signer.sign(CLAIMS_PURPOSE, claimsMessage(request, claims)) }
  })
}

/** Gives each peer the incoming middleware that `middlewareOf` lists, in place of any that it had. */
export function intercept(peers, middlewareOf) {
  for (const peer of peers) peer.conduct.extra = { incoming: middlewareOf(peer) }
}

/** Has these peers tell `note` of each archive request that they get. */
export function watchRequests(peers, note) {
  intercept(peers, (peer) => [
    async (method, request, _exchange, next) => {
      if (method.protocol === 'archive') note(method, request, peer)
      return next(request)
    },
  ])
}
