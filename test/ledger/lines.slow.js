import { expect, it, vi } from 'vitest'
import { KiB } from '../../src/base/bytes.ts'
import { range } from '../../src/base/lists.ts'
import { on } from '../../src/devnet/faults/fault.ts'
import { getStatePage } from '../../src/ledger/protocol.ts'
import { startDevnet } from '../support/devnet.js'
import {
  blockBytesAbove,
  expectPaidOnceAcross,
  fundedClient,
  heightOf,
  payStrangers,
  SLOWLY,
  small,
} from './support.js'

vi.setConfig({ testTimeout: 300_000 })

it('a burst of transactions crosses the slowest line once in each direction', async () => {
  const net = await startDevnet(small)
  const client = await fundedClient(net, {})
  const { up, down } = client.emulatedLine
  client.emulatedLine.set({ rttMs: 600, upload: 100_000, download: 100_000 })
  for (let time = 0; time < 4; time++) await client.runtime.ledger.refresh()
  const before = { up: up.carried, down: down.carried, height: heightOf(client) }
  await payStrangers(client.runtime, 2040)
  const bytes = blockBytesAbove(client.runtime, before.height)
  expect(bytes).toBeGreaterThan(100 * KiB)
  expect(up.carried - before.up).toBeLessThan(1.3 * bytes)
  expect(down.carried - before.down).toBeLessThan(1.3 * bytes)
})

it.each(['stall', 'move'])('a transfer waits out a %s, and is paid once', expectPaidOnceAcross)

it('a checkpoint goes on from its last whole page after an outage', async () => {
  const net = await startDevnet({ ...small, peers: 5, committee: 4 })
  await net.stopPeer(4)
  await payStrangers(net.at(0).running, 9000)
  for (let time = 0; time < 3; time++) await net.nextEpoch()
  await expect.poll(() => range(4).some((at) => net.at(at).running.ledger.chain.block(1))).toBe(false)
  const { line } = net.at(4)
  const asked = []
  const note = (request, next) => {
    if (asked.push(request.page) === 2) {
      line.cut('reset')
      setTimeout(() => line.restore(), 1000)
    }
    return next(request)
  }
  for (const at of range(4)) net.at(at).conduct.extra = { incoming: [on(getStatePage, note)] }
  await net.setLine(4, { rttMs: 20 })
  await net.startPeer(4)
  await expect.poll(() => net.peers[4].info().epoch.number, SLOWLY).toBe(3)
  expect(asked).toEqual([0, 1, 1, 2])
})
