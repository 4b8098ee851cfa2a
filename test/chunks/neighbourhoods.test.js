import { afterAll, beforeAll, expect, test } from 'vitest'
import { ChunkKeeper } from '../../src/chunks/keeper/keeper.ts'
import { readChunks } from '../../src/chunks/protocol.ts'
import { on } from '../../src/devnet/faults/fault.ts'
import { LocalDevnet } from '../../src/devnet/local-devnet.ts'
import { deregister } from '../../src/ledger/rules/registry.ts'
import { digest, seededBytes } from '../support/data.js'
import { joinAsClient, startDevnet } from '../support/devnet.js'
import {
  addPeerUnder,
  allPairs,
  assertWhole,
  neighbourhoods,
  pairsOn,
  positionBits,
  running,
} from './census.js'

// One story, told in order: a neighbourhood grows crowded, splits, loses a peer and merges again.
const bytes = seededBytes(300_000)
let net, id, pairs
beforeAll(async () => {
  net = await LocalDevnet.start({ peers: 1, transport: 'memory', seed: 'neighbourhoods' })
  ;({ id } = await net.peers[0].put(bytes, { class: 'chunks' }))
  pairs = await allPairs(net)
})
afterAll(() => net.stop())

const readsBack = async (peer) => expect(digest(await peer.getBytes(id))).toBe(digest(bytes))
/** The first peer's half of the key space, and the other. */
const near = () => positionBits(net.at(0).key)[0]
const far = () => (near() === '0' ? '1' : '0')

async function leave(net, index) {
  const { ledger } = net.at(index).running
  // Or it would register again at once.
  Object.defineProperty(ledger.membership, 'isRegistered', { value: true })
  await ledger.submit(deregister, null)
}

test('peers crowded under one prefix hold the empty ranges too', async () => {
  while (running(net).length < 10) await addPeerUnder(net, `${near()}1`)
  await net.settle()
  expect(neighbourhoods(net).size).toBe(1)
  await assertWhole(net, pairs)
})

test('after a split, nobody drops a chunk that its new holders have not proved', async () => {
  const newcomers = []
  for (const fault of ['freeload', 'freeload', 'corrupt', ...Array(5).fill('honest')]) {
    newcomers.push(await addPeerUnder(net, far()))
    await net.misbehave(newcomers.at(-1), fault)
  }
  expect(neighbourhoods(net).size).toBe(2)
  await readsBack(await joinAsClient(net))
  await net.settle()
  for (let index = 0; index < 10; index++) expect(await pairsOn(net, index)).toEqual(pairs)

  for (const index of newcomers) await net.misbehave(index, 'honest')
  await net.settle()
  await assertWhole(net, pairs)
  expect((await net.peers[0].status(id)).pieces).toEqual({ held: 8, wanted: 8, needed: 1 })
})

test('a peer that leaves hands over and drops everything, and the halves merge', async () => {
  await leave(net, 17)
  await net.settle()
  expect(await pairsOn(net, 17)).toEqual([])
  await net.stopPeer(17)
  expect(neighbourhoods(net).size).toBe(1)
  await assertWhole(net, pairs)
  await readsBack(net.peers[12])
})

test('a peer that vanishes is no holder two epochs later, and a newcomer takes its place', async () => {
  await net.stopPeer(3)
  await addPeerUnder(net, far())
  await net.nextEpoch()
  await net.nextEpoch()
  await net.settle()
  expect([...neighbourhoods(net).values()].map(({ length }) => length).sort()).toEqual([8, 9])
  await assertWhole(net, pairs)
  await readsBack(net.peers[18])
})

test('the DHT finds a holder that the registry no longer lists', async () => {
  const small = await startDevnet({ peers: 3, committee: 1 })
  await leave(small, 2)
  await small.nextEpoch()
  await small.nextEpoch()
  await small.nextEpoch()
  const file = await small.peers[0].put('only here', { class: 'chunks' })
  const [key] = await pairsOn(small, 0)
  await small
    .at(2)
    .running.pieces.put(`chunks/1/${key}`, await small.at(0).running.pieces.get(`chunks/1/${key}`))
  for (const index of [0, 1])
    small.at(index).conduct.extra = { incoming: [on(readChunks, async () => ({ all: [] }))] }
  await small.at(2).running.ledger.refresh()
  expect(Buffer.from(await small.peers[1].getBytes(file.id)).toString()).toBe('only here')
})

test('a peer over its capacity drops what others prove to hold, but peers that all shrink lose nothing', async () => {
  const small = await startDevnet({ peers: 3, committee: 1 })
  await small.peers[0].put(seededBytes(1_000_000), { class: 'chunks' })
  await small.settle()
  const all = await allPairs(small)
  const peers = [0, 1, 2].map((index) => small.at(index).running)
  const shrink = ({ pieces }) => pieces.quota.setCapacity(500_000)
  const shed = ({ keepers, tasks }) =>
    keepers.find((keeper) => keeper instanceof ChunkKeeper).shed(tasks.signal)
  await shrink(peers[2])
  await shed(peers[2])
  expect(peers[2].pieces.excess).toBe(0)
  expect((await pairsOn(small, 2)).length).toBeGreaterThan(all.length / 3)

  await Promise.all(peers.slice(0, 2).map(shrink))
  await Promise.all(peers.map(shed))
  for (const index of [0, 1]) expect(await pairsOn(small, index)).toEqual(all)
})
