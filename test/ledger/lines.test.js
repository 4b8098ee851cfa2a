import { expect, it } from 'vitest'
import { sleep } from '../../src/base/signals.ts'
import { altering, on } from '../../src/devnet/faults/fault.ts'
import { announce, getBlocks, getTip } from '../../src/ledger/protocol.ts'
import { joinAsClient, startDevnet } from '../support/devnet.js'
import {
  blockBytesAbove,
  expectPaidOnceAcross,
  fundedClient,
  heightOf,
  payStrangers,
  SLOWLY,
  small,
} from './support.js'

it("an idle client gets each of the others' blocks once, unasked, and passes none on", async () => {
  const net = await startDevnet(small)
  const client = await joinAsClient(net, { line: { rttMs: 100, download: 200_000 } })
  const { up, down } = client.emulatedLine
  await sleep(1500)
  const before = { up: up.carried, down: down.carried, height: heightOf(client) }
  for (let time = 0; time < 3; time++) await payStrangers(net.at(0).running, 1500)
  await expect.poll(() => heightOf(client), SLOWLY).toBe(heightOf(net.peers[0]))
  const bytes = blockBytesAbove(client.runtime, before.height)
  expect(down.carried - before.down).toBeLessThan(1.15 * bytes)
  expect(up.carried - before.up).toBeLessThan(0.1 * bytes)
})

it('among members that announce nothing, as in 0.1.0, a client gets blocks by gossip', async () => {
  const net = await startDevnet(small)
  const asOld = altering(getTip, (tip) => ({ ...tip, announces: false }))
  for (const { conduct } of net.inhabitants) conduct.extra = { incoming: [asOld] }
  const client = await joinAsClient(net)
  const withoutBlocks = altering(getBlocks, () => ({ items: [] }))
  for (const { conduct } of net.inhabitants) conduct.extra = { incoming: [asOld, withoutBlocks] }
  const hasJoined = ({ libp2p: { services } }, topic = client.libp2p.services.pubsub.getTopics()[0]) =>
    services.pubsub.getSubscribers(topic).length > 0
  await expect.poll(() => net.peers.every((peer) => hasJoined(peer)), SLOWLY).toBe(true)
  const height = heightOf(client)
  await net.peers[0].stake(1)
  await expect.poll(() => heightOf(client), SLOWLY).toBeGreaterThan(height)
})

it('a peer that trickles does not hold a follower, which asks another', async () => {
  const net = await startDevnet({ ...small, peers: 5, committee: 4 })
  const client = await joinAsClient(net, { line: {} })
  for (const { conduct } of net.inhabitants) conduct.extra = { outgoing: [on(announce, async () => null)] }
  await payStrangers(net.at(0).running, 4000)
  await net.at(4).running.ledger.refresh()
  await client.runtime.network.call(net.at(4).key, getTip, null)
  // Enough never to count as silent, and to take minutes.
  await net.setLine(4, { upload: 2000 })
  const { ledger, tasks } = client.runtime
  const height = heightOf(net.peers[0])
  expect(heightOf(client)).toBeLessThan(height)
  const trickling = ledger.reach(height, net.at(4).key, tasks.signal)
  await Promise.all([ledger.refresh(), trickling])
  expect(heightOf(client)).toBe(height)
  expect(client.emulatedLine.down.carried).toBeLessThan(1.5 * blockBytesAbove(client.runtime, 0))
}, 60_000)

it('a transfer waits out a reset, and is paid once', () => expectPaidOnceAcross('reset'))

it('with no network at all, a transfer fails at once', async () => {
  const net = await startDevnet(small)
  const client = await fundedClient(net, {})
  client.emulatedLine.cut('reset')
  await expect.poll(() => client.runtime.network.neighbours()).toEqual([])
  await expect(client.transfer(net.peers[1].id, 7)).rejects.toMatchObject({
    code: 'UNAVAILABLE',
    message: expect.stringMatching(/0 of 4 shards answer/),
  })
}, 20_000)
