import { setTimeout as sleep } from 'node:timers/promises'
import { pino } from 'pino'
import { expect, onTestFinished, test, vi } from 'vitest'
import { startGateway } from '../../src/gateway/gateway.ts'
import { call } from '../gateway/support.js'
import { Disk } from '../power/disk.js'
import { stoppedAfterTest } from '../support/cleanup.js'
import { holdfast } from '../support/cli.js'
import { joinAsClient, startDevnet } from '../support/devnet.js'

const IN_A_MINUTE = { timeout: 60_000, interval: 250 }
const haltOf = (peer) => peer.info().warnings.find((warning) => warning.startsWith('Writes have stopped'))

async function halted() {
  const net = await startDevnet({ peers: 4 })
  const lines = []
  const logger = pino({ level: 'warn' }, { write: (line) => lines.push(JSON.parse(line)) })
  const [member, client] = [net.peers[0], await joinAsClient(net, { logger })]
  const gateway = await stoppedAfterTest(startGateway(net.at(0).running, { port: 0 }))
  const metric = async () => /^holdfast_warnings (\d+)/m.exec((await call(gateway, '/metrics')).text)[1]
  const missing = [net.peers[2].id, net.peers[3].id].sort()
  const stoppedAt = Date.now()
  await net.stopPeer(2)
  await net.misbehave(3, 'silent')

  await expect
    .poll(() => lines.some(({ msg }) => msg === haltOf(client)) && haltOf(member), IN_A_MINUTE)
    .toBeTruthy()
  for (const peer of [member, client]) {
    const [, since, names] = /since (\S+): only \d of 10 shards.*: (.*)/.exec(haltOf(peer))
    expect(names.split(', ').sort()).toEqual(missing)
    expect(Date.parse(since)).toBeGreaterThan(stoppedAt - 1000)
    expect(Date.parse(since)).toBeLessThan(Date.now() - 10_000)
  }
  expect((await holdfast(['--dir', net.dirOf(0), 'status'])).stdout).toContain(haltOf(member))
  expect(await metric()).toBe('1')

  await net.startPeer(2)
  await expect.poll(() => [member, client].map(haltOf), IN_A_MINUTE).toEqual([undefined, undefined])
  await expect.poll(() => lines.at(-1).ended, IN_A_MINUTE).toMatch(/^Writes have stopped/)
  expect(await metric()).toBe('0')
}

async function alone() {
  const net = await startDevnet({ peers: 1 })
  const [client, { id }] = [await joinAsClient(net), net.peers[0]]
  await net.stopPeer(0)
  await expect.poll(() => haltOf(client), IN_A_MINUTE).toMatch(new RegExp(`no connections.*${id}`))
}

async function outOfRoom() {
  const net = await startDevnet({ peers: 1 })
  const disk = Object.assign(new Disk(net.dirOf(0), 0), { fullness: 'announced' })
  onTestFinished(() => disk.unmount())
  await expect.poll(() => haltOf(net.peers[0]), IN_A_MINUTE).toContain(`cannot vote: ${net.peers[0].id}`)
}

async function healthy(signal) {
  const net = await startDevnet({ peers: 4 })
  const clients = [
    await joinAsClient(net, { line: {} }),
    await joinAsClient(net, { line: { rttMs: 600, download: 32_000, upload: 16_000 } }),
  ]
  const members = net.peers.slice(0, 3)
  await net.stopPeer(3)
  const [calls, since] = [vi.spyOn(clients[0].runtime.network, 'call'), Date.now()]
  for (; !signal.aborted; await sleep(250))
    for (const peer of [...members, ...clients]) expect(haltOf(peer)).toBeUndefined()
  // One member in 12 s, where asking all would take four calls.
  const asked = calls.mock.calls.filter(([, method]) => method.name === 'vitals').length
  expect(asked).toBeGreaterThan(0)
  expect(asked).toBeLessThan((3 * (Date.now() - since)) / 12_000)
}

// Side by side, since they only wait for the peers' own timers.
test('an idle network that has lost its quorum says so, as does a peer alone, and one that has a quorum never does', async () => {
  const over = new AbortController()
  await Promise.all([
    Promise.all([halted(), alone(), outOfRoom()]).finally(() => over.abort()),
    healthy(over.signal),
  ])
}, 200_000)
