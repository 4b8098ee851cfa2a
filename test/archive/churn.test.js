import { expect, test } from 'vitest'
import { askClaims } from '../../src/archive/protocol.ts'
import { range } from '../../src/base/lists.ts'
import { digest, seededBytes } from '../support/data.js'
import { joinAsClient, startDevnet } from '../support/devnet.js'
import {
  destroyGroup,
  expectOnlyTruth,
  fragmentKeys,
  holdersByGroup,
  mend,
  replace,
  running,
  survey,
} from './support.js'

test(
  'on 40 peers, an archive outlives liars, all its first holders, and two groups',
  { timeout: 300_000 },
  async () => {
    const net = await startDevnet({ peers: 40, committee: 1, transport: 'memory', seed: 1 })
    const bytes = seededBytes(600_000)
    const writer = await joinAsClient(net)
    const { id } = await writer.put(bytes, { class: 'archive', epochs: 5 })
    await writer.stop()
    const reader = () => running(net)[0].peer
    const expectRead = async () => expect(digest(await reader().getBytes(id))).toBe(digest(bytes))
    expect((await reader().status(id)).pieces).toEqual({ held: 20, wanted: 20, needed: 8 })

    const groups = await survey(net)
    const third = range(13).map((at) => 1 + 3 * at)
    const others = range(40).filter((index) => !third.includes(index))
    for (const [behaviour, harmed] of [
      ['corrupt', net.at(2)],
      ['freeload', net.at(3)],
    ]) {
      for (const index of third) await net.misbehave(index, behaviour)
      await expectRead()
      for (const key of await fragmentKeys(harmed)) await harmed.running.pieces.delete(key)
      await mend(
        net,
        others.map((index) => net.at(index)),
      )
      // What it held in a liar's stead is owed to it only by a holder that has caught that liar.
      const seats = groups.filter(({ members }) => members.includes(harmed)).map(({ key }) => key)
      expect(seats).not.toEqual([])
      expect(await fragmentKeys(harmed)).toEqual(expect.arrayContaining(seats))
      await expectOnlyTruth(net)
    }

    // The freeloaders go first, and the committee's one member last.
    for (const wave of [third, others.slice(14), others.slice(0, 14)]) {
      await replace(net, wave)
      await mend(net)
    }
    expect(running(net).map(({ index }) => index)).toEqual(range(40).map((at) => 40 + at))
    expect((await reader().status(id)).pieces.held).toBe(20)
    await expectOnlyTruth(net)
    await expectRead()

    const [first, second, last] = (await holdersByGroup(net)).keys()
    for (const key of [first, second]) await destroyGroup(net, key)
    await expectRead()
    await destroyGroup(net, last)
    // Thirteen could make up a chunk, so they get a while, but not a request's whole time.
    for (const index of third) await net.misbehave(40 + index, 'silent')
    await expect(
      reader().getBytes(id, { signal: AbortSignal.timeout(askClaims.timeoutMs / 2) }),
    ).rejects.toMatchObject({
      code: 'UNAVAILABLE',
      message: expect.stringContaining('needs 8 of its 10 chunks'),
    })
  },
)
