import { describe, expect, it } from 'vitest'
import { MiB } from '../../src/base/bytes.ts'
import { range, sum } from '../../src/base/lists.ts'
import { recoverSymbols, transferPair } from '../../src/blobs/protocol.ts'
import { startDevnet } from '../support/devnet.js'
import { expectReadable, heldOf, putFresh } from './support.js'

const receivedBy = (peer) => {
  const traffic = peer.traffic()
  return sum(['sliver-recover', 'sliver-read', 'sliver-store'].map((protocol) => traffic[protocol].received))
}

describe.each([10, 31])('at %i shards', (shards) => {
  it('a wiped or damaged member receives at most 1.5 times what it lost, also while others lie', async () => {
    const net = await startDevnet({ shards })
    const files = [await putFresh(net.peers[0], 1 * MiB), await putFresh(net.peers[0], 3 * MiB)]
    await net.settle()
    const { committee } = net.at(0).running.ledger
    const weightOf = (index) => committee.shardsOf(net.at(index).key).length
    const [victim, ...others] = range(10).sort((a, b) => weightOf(a) - weightOf(b))
    const { bytes, pieces } = net.peers[victim].info().storage
    const whole = { bytes, pieces }
    const expectHealed = async (receivedBefore, lost) => {
      await net.settle()
      expect(net.peers[victim].info().storage).toMatchObject(whole)
      const ratio = (receivedBy(net.peers[victim]) - receivedBefore) / lost
      expect(ratio).toBeGreaterThan(0.3)
      expect(ratio).toBeLessThanOrEqual(1.5)
    }

    await net.wipePeer(victim)
    await expectHealed(0, whole.bytes)

    // The wiped member's own shards are among the f.
    const liars = others.slice(0, 2)
    expect(sum([victim, ...liars].map(weightOf))).toBeLessThanOrEqual(committee.faults)
    for (const liar of liars) await net.misbehave(liar, 'corrupt')
    await net.wipePeer(victim)
    await expectHealed(0, whole.bytes)

    for (const how of ['flip', 'delete']) {
      const receivedBefore = receivedBy(net.peers[victim])
      await net.damage(victim, { fraction: 1, how })
      await expectHealed(receivedBefore, whole.bytes)
    }
    for (const file of files) expect(await heldOf(net.peers[others.at(-1)], file)).toBe(shards)
    await expectReadable(net.peers[victim], ...files)
  })
})

it('members heal unasked: one that missed a write, and one whose damage a reader met', async () => {
  const net = await startDevnet({ peers: 4, shards: 4 })
  await net.stopPeer(3)
  const file = await putFresh(net.peers[0], 300_000)
  await net.startPeer(3)
  await expect.poll(() => heldOf(net.peers[0], file), { timeout: 30_000 }).toBe(4)
  await net.damage(2, { fraction: 1 })
  expect(await heldOf(net.peers[0], file)).toBe(3)
  await expect.poll(() => heldOf(net.peers[0], file), { timeout: 30_000 }).toBe(4)
})

it('the f + 1 members that are left rebuild all the others', async () => {
  const net = await startDevnet({ peers: 7, shards: 7 })
  const files = [await putFresh(net.peers[0], 100), await putFresh(net.peers[0], 500_000)]
  await net.settle()
  await Promise.all(range(4).map((index) => net.damage(index, { fraction: 1, how: 'delete' })))
  await net.settle()
  await Promise.all([4, 5, 6].map((index) => net.stopPeer(index)))
  await expectReadable(net.peers[0], ...files)
})

it("symbols and pairs go only to their shard's holder", async () => {
  const net = await startDevnet({ peers: 4, shards: 4 })
  const blobId = Buffer.from((await putFresh(net.peers[0], 1000)).id, 'base64url')
  await net.settle()
  const { network, ledger } = net.at(0).running
  const [own, shard, foreign] = range(3).map((index) => ledger.committee.shardsOf(net.at(index).key)[0])
  const all = [own, foreign].map((target) => ({ blobId, shard, axis: 'primary', target }))
  expect(
    (await network.call(net.at(1).key, recoverSymbols, { all })).all.map(({ refusal }) => refusal),
  ).toEqual(['', 'UNAUTHORIZED'])
  await expect(network.call(net.at(1).key, transferPair, { blobId, shard })).rejects.toMatchObject({
    code: 'UNAUTHORIZED',
  })
})
