import { expect, test } from 'vitest'
import { range } from '../../src/base/lists.ts'
import { digest, seededBytes } from '../support/data.js'
import { joinAsClient, startDevnet } from '../support/devnet.js'
import { destroyGroup, expectOnlyTruth, fragmentKeys, holdersByGroup, running } from './support.js'

test(
  'on 40 peers, an archive outlives liars, all its first holders, and two groups',
  { timeout: 600_000 },
  async () => {
    const net = await startDevnet({ peers: 40, committee: 1, transport: 'memory', seed: 1 })
    const bytes = seededBytes(600_000)
    const writer = await joinAsClient(net)
    const { id } = await writer.put(bytes, { class: 'archive' })
    await writer.stop()
    const expectRead = async (index) =>
      expect(digest(await net.peers[index].getBytes(id))).toBe(digest(bytes))
    expect((await net.peers[0].status(id)).pieces).toEqual({ held: 20, wanted: 20, needed: 8 })

    const third = range(13).map((at) => 1 + 3 * at)
    for (const [behaviour, harmed] of [
      ['corrupt', 2],
      ['freeload', 3],
    ]) {
      for (const index of third) await net.misbehave(index, behaviour)
      await expectRead(harmed)
      const lost = await fragmentKeys(net.at(harmed))
      await net.damage(harmed, { fraction: 1 })
      await net.settle()
      expect(await fragmentKeys(net.at(harmed))).toEqual(lost)
      await expectOnlyTruth(net)
    }

    // The freeloaders go first. Peer 0 is the committee, so it loses its disk's fragments instead.
    const others = range(40).filter((index) => index > 0 && !third.includes(index))
    for (const key of await fragmentKeys(net.at(0))) await net.at(0).running.pieces.delete(key)
    for (const wave of [third, others.slice(0, 13), others.slice(13)]) {
      await Promise.all(wave.map((index) => net.stopPeer(index)))
      await Promise.all(wave.map(() => net.addPeer()))
      await net.settle()
    }
    expect(running(net).map(({ index }) => index)).toEqual([0, ...range(39).map((at) => 40 + at)])
    expect((await net.peers[40].status(id)).pieces.held).toBe(20)
    await expectOnlyTruth(net)
    await expectRead(41)

    const [first, second, last] = (await holdersByGroup(net)).keys()
    for (const key of [first, second]) await destroyGroup(net, key)
    await expectRead(42)
    await destroyGroup(net, last)
    await expect(net.peers[43].getBytes(id)).rejects.toMatchObject({
      code: 'UNAVAILABLE',
      message: expect.stringContaining('needs 8 of its 10 chunks'),
    })
  },
)
