import { expect } from 'vitest'
import { fragmentIndex, hashOfChunk } from '../../src/archive/groups.ts'
import { ArchiveKeeper } from '../../src/archive/keeper/keeper.ts'
import { liveLease } from '../../src/archive/ledger/records.ts'
import { concat, fromHex } from '../../src/base/bytes.ts'
import { sum } from '../../src/base/lists.ts'
import { Fountain } from '../../src/coding/fountain.ts'
import { collect, digest } from '../support/data.js'

export const running = (net) => net.inhabitants.filter(({ runtime }) => runtime !== undefined)
export const fragmentKeys = ({ running }) => collect(running.pieces.keys({ prefix: 'archive/' }))
export const keeperOf = ({ running }) => running.keepers.find((keeper) => keeper instanceof ArchiveKeeper)

/** The indexes of the running peers that hold each fragment key, which names a group. */
export async function holdersByGroup(net) {
  const groups = new Map()
  for (const peer of running(net)) {
    for (const key of await fragmentKeys(peer)) groups.set(key, [...(groups.get(key) ?? []), peer.index])
  }
  return groups
}

export function nameOf(key) {
  const [, lease, chunk] = key.split('/')
  return { lease: fromHex(lease), chunk: fromHex(chunk) }
}

/** Every fragment on every disk is the one that its holder's index makes of the true chunk. */
export async function expectOnlyTruth(net) {
  for (const [key, holders] of await holdersByGroup(net)) {
    const { lease, chunk: hash } = nameOf(key)
    const fountain = new Fountain(liveLease(net.at(0).running.ledger.state, lease).needed)
    const symbols = await Promise.all(
      holders.map(async (at) => ({
        index: fragmentIndex(hash, net.at(at).key),
        data: await net.at(at).running.pieces.get(key, 1),
      })),
    )
    const chunk = await fountain.decode(symbols)
    expect(hashOfChunk(chunk)).toEqual(hash)
    const truth = await fountain.encode(
      chunk,
      symbols.map(({ index }) => index),
    )
    expect(digest(concat(symbols.map(({ data }) => data)))).toBe(digest(concat(truth)))
  }
}

export async function destroyGroup(net, key) {
  await Promise.all(running(net).map((peer) => peer.running.pieces.delete(key)))
}

export const storedBytes = (net) => sum(running(net).map((peer) => peer.running.pieces.usage.bytes))

/** Has these peers tell `note` of each archive request that they get. */
export function watchRequests(peers, note) {
  const watch = async (method, request, exchange, next) => {
    if (method.protocol === 'archive') note(method, request, exchange)
    return next(request)
  }
  for (const { conduct } of peers) conduct.extra = { incoming: [watch] }
}
