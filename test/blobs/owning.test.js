import { readdirSync } from 'node:fs'
import { join } from 'node:path'
import { expect, it } from 'vitest'
import { concat } from '../../src/base/bytes.ts'
import { HoldfastError } from '../../src/base/errors.ts'
import { storePairs } from '../../src/blobs/protocol.ts'
import { on } from '../../src/devnet/faults/fault.ts'
import { seededBytes } from '../support/data.js'
import { joinAsClient, startDevnet } from '../support/devnet.js'
import { expectReadable, heldOf, putFresh } from './support.js'

const small = { peers: 4, shards: 4, challengeMs: 1000 }
const SEGMENT = 393_204

async function expectEmptyDisks(net) {
  await net.settle()
  for (const [index, peer] of net.peers.entries()) {
    expect(peer.info().storage).toMatchObject({ bytes: 0, pieces: 0 })
    const entries = readdirSync(join(net.dirOf(index), 'pieces'), { recursive: true, withFileTypes: true })
    expect(entries.filter((entry) => entry.isFile())).toEqual([])
  }
}

it('a file expires unless it is extended, also on a holder that was offline for the extension', async () => {
  const net = await startDevnet(small)
  const [owner, other] = net.peers
  const [brief, extended] = [
    await putFresh(owner, 2 * SEGMENT, { epochs: 1 }),
    await putFresh(owner, 2 * SEGMENT, { epochs: 1 }),
  ]
  await net.settle()
  await net.stopPeer(3)
  await expect(other.extend(extended.id, 1)).rejects.toMatchObject({ code: 'UNAUTHORIZED' })
  expect(await owner.extend(extended.id, 1)).toEqual({ endEpoch: 2 })
  await net.startPeer(3)
  await net.nextEpoch()
  await net.settle()

  expect(net.peers[3].traffic()['sliver-recover'].received).toBe(0)
  expect(await heldOf(other, extended)).toBe(4)
  await expectReadable(other, extended)
  for (const call of [
    () => other.getBytes(brief.id),
    () => other.status(brief.id),
    () => owner.extend(brief.id, 1),
  ]) {
    await expect(call()).rejects.toMatchObject({ code: 'EXPIRED' })
  }
  await net.nextEpoch()
  await expectEmptyDisks(net)
  await owner.put(brief.bytes)
  await expectReadable(other, brief)
})

it('a holder that sleeps through the old end keeps an extended file', async () => {
  const net = await startDevnet(small)
  const file = await putFresh(net.peers[0], 1000, { epochs: 1 })
  await net.settle()
  await net.stopPeer(3)
  await net.peers[0].extend(file.id, 5)
  // It stays a member, since an epoch that nobody stands for keeps its committee.
  await Promise.all([0, 1, 2].map((index) => net.peers[index].unstake(1000)))
  await net.nextEpoch()
  await net.startPeer(3)
  await net.settle()
  expect(net.peers[3].info().storage.pieces).toBe(1)
  expect(net.peers[3].traffic()['sliver-recover'].received).toBe(0)
})

it("deleting is for owners, and spares another owner's copy and another file's segments", async () => {
  const net = await startDevnet(small)
  const [first, second, stranger] = net.peers
  const file = await putFresh(first, 2 * SEGMENT + 5)
  const longer = concat([file.bytes, seededBytes(9)])
  const sibling = { ...(await first.put(longer)), bytes: longer }
  await second.put(file.bytes)
  expect(second.traffic()['sliver-store'].sent).toBeLessThan(SEGMENT)

  await expect(stranger.delete(file.id)).rejects.toMatchObject({ code: 'UNAUTHORIZED' })
  await first.delete(file.id)
  await net.settle()
  await expectReadable(stranger, file, sibling)
  await second.delete(file.id)
  await net.settle()
  await expect(stranger.getBytes(file.id)).rejects.toMatchObject({ code: 'NOT_FOUND' })
  await expectReadable(stranger, sibling)
  await first.delete(sibling.id)
  await expectEmptyDisks(net)
})

it('too few credits say NO_CREDIT, and a write that is tried again is charged once', async () => {
  const net = await startDevnet({ ...small, starterAllowance: 25 })
  const client = await joinAsClient(net)
  const bytes = seededBytes(1000)
  await expect(client.put(bytes, { epochs: 26 })).rejects.toMatchObject({
    code: 'NO_CREDIT',
    message: expect.stringMatching(/26 credits and 25 are left/),
  })

  for (const index of [0, 1])
    net.at(index).conduct.extra = {
      incoming: [on(storePairs, () => Promise.reject(new HoldfastError('NO_SPACE', 'full')))],
    }
  await expect(client.put(bytes, { epochs: 10 })).rejects.toMatchObject({
    code: 'NO_SPACE',
    message: expect.stringMatching(/2 of 4 shards/),
  })
  // Collection leaves alone what is registered and still being written.
  await net.settle()
  expect(net.peers[2].info().storage.pieces).toBe(1)

  for (const index of [0, 1]) net.at(index).conduct.extra = {}
  const { id } = await client.put(bytes, { epochs: 10 })
  await client.put(bytes, { epochs: 10 })
  expect(client.info().credits.allowance).toBe(15)
  await expectReadable(net.peers[0], { id, bytes })
})

it('a write that is never finished is collected after two epochs, and can be made again', async () => {
  const net = await startDevnet(small)
  const bytes = seededBytes(1000)
  for (const index of [0, 1])
    net.at(index).conduct.extra = {
      incoming: [on(storePairs, async () => ({ signature: bytes.subarray(0, 64) }))],
    }
  await expect(net.peers[0].put(bytes)).rejects.toMatchObject({ code: 'UNAVAILABLE' })
  for (const index of [0, 1]) net.at(index).conduct.extra = {}
  await net.nextEpoch()
  await net.nextEpoch()
  await expectEmptyDisks(net)
  await expectReadable(net.peers[1], { ...(await net.peers[0].put(bytes)), bytes })
})

it('a write that failed after some members took it sends pairs only to the others when it is made again', async () => {
  const net = await startDevnet(small)
  const bytes = seededBytes(1000)
  const refuse = on(storePairs, () => Promise.reject(new HoldfastError('NO_SPACE', 'full')))
  for (const index of [1, 2]) net.at(index).conduct.extra = { incoming: [refuse] }
  await expect(net.peers[0].put(bytes)).rejects.toMatchObject({ code: 'NO_SPACE' })
  await expect.poll(() => [0, 3].map((index) => net.peers[index].info().storage.pieces)).toEqual([1, 1])

  const given = new Set()
  for (const index of [0, 1, 2, 3]) {
    const note = (request, next) => (request.blobs[0].pairs.length > 0 && given.add(index), next(request))
    net.at(index).conduct.extra = { incoming: [on(storePairs, note)] }
  }
  await expectReadable(net.peers[1], { ...(await net.peers[0].put(bytes)), bytes })
  await expect.poll(() => [...given].sort()).toEqual([1, 2])
})
