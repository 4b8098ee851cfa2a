// Each place that takes a selection proof, on groups of five among eight peers.
import { expect, test } from 'vitest'
import { leaseIdOf, rootOfSeals, sealsOf } from '../../src/archive/groups.ts'
import { cachersOf } from '../../src/archive/keeper/cached.ts'
import { buyLease } from '../../src/archive/ledger/leasing.ts'
import { Locator } from '../../src/archive/locate.ts'
import { fetchFragment, requestRepair, storeFragment } from '../../src/archive/protocol.ts'
import { proveSelection } from '../../src/archive/selection.ts'
import { digestOf } from '../../src/archive/witnesses.ts'
import { concat, equalBytes, NO_BYTES } from '../../src/base/bytes.ts'
import { range } from '../../src/base/lists.ts'
import { altering, flipped, on } from '../../src/devnet/faults/fault.ts'
import { seededBytes } from '../support/data.js'
import { archived, claiming, failsWith, intercept, never, roundOf, survey, watchRequests } from './support.js'

const ALL = Uint8Array.of(255, 255)
const indexesOf = (peers) => peers.map(({ index }) => index)

test('a peer takes a fragment, from a writer or by repair, only if it is selected', async () => {
  const { net } = await archived({ peers: 8 })
  const [{ key, stamp, candidates, members, outsiders, fragmentOf, holding }] = await survey(net)
  // A peer backs off from an asker that it has refused, until it settles.
  const call = async (from, to, method, changes) => {
    const request = { stamp, height: 0, accused: [], candidates, ...(await fragmentOf(to)), ...changes }
    return net
      .at(from)
      .running.network.call(to.key, method, request)
      .finally(() => roundOf(to))
  }
  const [best] = members
  const withProof = (at, proof) => candidates.with(at, { ...candidates[at], proof })
  for (const method of [storeFragment, requestRepair]) {
    // The first loser, shown the truth, nothing, or only the losers.
    for (const shown of [candidates, [], candidates.slice(5)])
      await failsWith(call(0, outsiders[0], method, { candidates: shown }), 'UNAUTHORIZED')
    await best.running.pieces.delete(key)
    for (const proof of [flipped(candidates[6].proof), candidates[7].proof]) {
      await expect(call(0, best, method, { candidates: withProof(6, proof) })).rejects.toThrow(
        'proof is false',
      )
    }
    await call(0, best, method)
    expect(indexesOf(holding())).toEqual(indexesOf(members))
  }

  const accused = candidates.map(({ peer }) => peer)
  await failsWith(call(1, outsiders[0], requestRepair, { accused }), 'UNAUTHORIZED')
  const chunk = seededBytes(32)
  await failsWith(call(1, best, storeFragment), 'UNAUTHORIZED')
  for (const seals of [stamp.seals, sealsOf(range(10).map(() => chunk))])
    await failsWith(call(0, best, storeFragment, { stamp: { ...stamp, chunk, seals } }), 'UNAUTHORIZED')
  await failsWith(call(0, best, storeFragment, { data: chunk }), 'INVALID_INPUT')
  await failsWith(call(0, best, storeFragment, { stamp: { ...stamp, lease: chunk } }), 'NOT_FOUND')
  await failsWith(
    call(0, best, fetchFragment, { group: { lease: chunk, chunk: stamp.seals } }),
    'INVALID_INPUT',
  )

  // A liar tells every outsider to take an empty seat. The member fills it, or else just one of them.
  const accuseAll = async (asker) => {
    await best.running.pieces.delete(key)
    const request = { stamp, height: 0, accused, candidates }
    await Promise.allSettled(
      outsiders.map(({ key }) => asker.running.network.call(key, requestRepair, request)),
    )
    return indexesOf(holding())
  }
  expect(await accuseAll(members[1])).toEqual(indexesOf(members))
  intercept([best], () => [on(requestRepair, async () => null)])
  for (const outsider of outsiders) await roundOf(outsider)
  expect(await accuseAll(members[2])).toEqual(indexesOf([...members.slice(1), outsiders[0]]))

  // A writer that pays for one holder gets one.
  const chunks = range(10).map((at) => seededBytes(32, at))
  const [seals, shape] = [sealsOf(chunks), { needed: 1, wanted: 1, fragmentBytes: 256 }]
  const { ledger, network } = net.at(0).running
  await ledger.submit(buyLease, { ...shape, root: rootOfSeals(seals), endEpoch: 5 })
  const lone = { lease: leaseIdOf(net.at(0).key, rootOfSeals(seals), shape), chunk: chunks[0], seals }
  const request = {
    stamp: lone,
    height: ledger.height,
    witnesses: NO_BYTES,
    data: new Uint8Array(256),
    candidates: [],
  }
  const stores = await Promise.allSettled(
    net.inhabitants.map(({ key }) => network.call(key, storeFragment, request)),
  )
  expect(stores.filter(({ status }) => status === 'fulfilled')).toHaveLength(1)
})

test('members, readers and writers count only true proofs, and only the selected', async () => {
  const { net, id, bytes, held } = await archived({ peers: 8 })
  const groups = await survey(net)
  const groupOf = ({ chunk }) => groups.find(({ group }) => equalBytes(group.chunk, chunk))
  const read = () => net.peers[0].getBytes(id)

  // Outsiders cannot pad a group that has lost a fragment, nor offer it their cache.
  const [{ key, group, members, outsiders, holding }] = groups
  intercept(outsiders, ({ running }) => [claiming(running, () => ({ held: ALL, cached: ALL }))])
  const view = await new Locator(net.at(0).running).locateOne(group, never)
  const shape = { needed: 3, wanted: 5, fragmentBytes: 4096 }
  expect(view.holders.filter(({ caches }) => caches)).toHaveLength(3)
  expect(cachersOf({ ...view, group: { ...group, shape } })).toEqual([])
  await members[0].running.pieces.delete(key)
  expect(await held()).toBe(4)
  await roundOf(members[1])
  expect(indexesOf(holding())).toEqual(indexesOf(members))

  // Forged and borrowed proofs, first in claims and then beside fragments.
  const proofOf = (peer, { chunk }) => proveSelection(peer.running.signer, chunk)
  const forged = (peer, group) => flipped(proofOf(peer, group))
  const borrowed = (peer, group) => proofOf(net.at((peer.index + 1) % 8), group)
  for (const lie of [forged, borrowed]) {
    intercept(net.inhabitants, (peer) => [
      claiming(peer.running, (request) => ({
        proofs: concat(request.groups.map((each) => lie(peer, each))),
      })),
    ])
    expect(await held()).toBe(0)
    await failsWith(read(), 'UNAVAILABLE')
    await failsWith(net.peers[0].put('more', { class: 'archive' }), 'UNAVAILABLE')
    intercept(net.inhabitants, (peer) => [
      altering(fetchFragment, (fragment, request) => ({ ...fragment, proof: lie(peer, request.group) })),
    ])
    await failsWith(read(), 'UNAVAILABLE')
  }

  // Even with true fragments, outsiders are not asked while every seat's holder answers and none is shown false.
  for (const { outsiders, plant } of groups) await Promise.all(outsiders.map(plant))
  let strayFetches = 0
  const noteStray = (request, peer) =>
    (strayFetches += Number(groupOf(request.group).outsiders.includes(peer)))
  watchRequests(
    net.inhabitants,
    (method, request, peer) => method === fetchFragment && noteStray(request, peer),
  )
  expect(await read()).toEqual(bytes)
  const junk = new Uint8Array(group.shape.fragmentBytes)
  const junkFromMembers = (alsoNamed) => (peer) => [
    altering(fetchFragment, (fragment, request) => {
      const { members, outsiders } = groupOf(request.group)
      noteStray(request, peer)
      const witnesses = concat(
        [...members, ...outsiders.slice(0, alsoNamed)].flatMap(({ key }) => [key, digestOf(junk)]),
      )
      return members.includes(peer) ? { ...fragment, data: junk, witnesses } : fragment
    }),
  ]
  intercept(net.inhabitants, junkFromMembers(0))
  await failsWith(read(), 'UNAVAILABLE')
  expect(strayFetches).toBe(0)

  // They do serve as former members: if a member's list names them, or while the members are empty.
  intercept(net.inhabitants, junkFromMembers(2))
  expect(await read()).toEqual(bytes)
  intercept(net.inhabitants, () => [])
  for (const { key, members } of groups)
    await Promise.all(members.map(({ running }) => running.pieces.delete(key)))
  expect(await read()).toEqual(bytes)
})
