import { randomBytes } from 'node:crypto'
import { setTimeout as sleep } from 'node:timers/promises'
import { describe, expect, test } from 'vitest'
import { echo, startBehind, startNetwork } from '../net/support.js'
import { startDevnet } from '../support/devnet.js'

// A line can only make things slower, so these tests check least times, which a busy machine cannot upset.
async function timed(work) {
  const from = performance.now()
  await work()
  return performance.now() - from
}

async function startServer(transport) {
  const server = await startNetwork(transport)
  await server.serve(echo, (bytes) => bytes)
  return server
}

async function echoed(client, server, size) {
  const bytes = randomBytes(size)
  expect(bytes.equals(await client.call(server.self, echo, bytes))).toBe(true)
}

const ping = (from, to) => from.services.ping.ping(to.getMultiaddrs())

describe.each(['tcp', 'memory'])('a line over %s', (transport) => {
  test('shares each direction among all connections, old and new', async () => {
    const servers = [await startServer(transport), await startServer(transport)]
    const client = await startBehind(undefined, {}, transport, servers[0])
    const both = () => Promise.all(servers.map((server) => echoed(client, server, 200_000)))
    client.emulatedLine.set({ upload: 1_000_000 })
    await client.node.dial(servers[1].node.getMultiaddrs())
    expect(await timed(both)).toBeGreaterThan(400)
    client.emulatedLine.set({ download: 1_000_000 })
    expect(await timed(both)).toBeGreaterThan(400)
  })

  test('keeps bytes in order when it is lifted under a transfer', async () => {
    const server = await startServer(transport)
    const client = await startBehind({ rttMs: 40, upload: 50_000 }, {}, transport, server)
    const echoing = echoed(client, server, 4_000_000)
    await expect.poll(() => client.emulatedLine.up.carried).toBeGreaterThan(20_000)
    client.emulatedLine.set(undefined)
    await echoing
  })

  test('lies under a cap, and the slower of the two counts', async () => {
    const server = await startServer(transport)
    const client = await startBehind({ download: 1_000_000 }, { maxUpload: 1_000_000 }, transport, server)
    expect(await timed(() => echoed(client, server, 400_000))).toBeGreaterThan(650)
  })

  test('passes nothing in a stall, and then goes on with the same connection', async () => {
    const server = await startServer(transport)
    const client = await startBehind({ rttMs: 10 }, {}, transport, server)
    const [connection] = client.node.getConnections()
    client.emulatedLine.cut('stall')
    const pinging = ping(client.node, server.node)
    expect(await Promise.race([pinging, sleep(200, 'silence')])).toBe('silence')
    client.emulatedLine.restore()
    await pinging
    expect(client.node.getConnections()).toEqual([connection])
  })

  test('ends connections and fails dials in a reset', async () => {
    const server = await startServer(transport)
    const client = await startBehind({ rttMs: 10 }, {}, transport, server)
    client.emulatedLine.cut('reset')
    expect(client.node.getConnections()).toEqual([])
    await expect(ping(client.node, server.node)).rejects.toThrow('ENETUNREACH')
    client.emulatedLine.restore()
    await ping(client.node, server.node)
  })

  test('hides even the end of an old connection after a move, and carries new ones', async () => {
    const server = await startServer(transport)
    const client = await startBehind({ rttMs: 10 }, {}, transport, server)
    const [old] = client.node.getConnections()
    client.emulatedLine.cut('move')
    client.emulatedLine.restore()
    server.node.getConnections().forEach((connection) => connection.abort(new Error('Gone')))
    await client.node.dial(server.node.getMultiaddrs(), { force: true })
    expect(old.status).toBe('open')
  })
})

test("a devnet's peer keeps its line through a restart, until it is lifted", async () => {
  const net = await startDevnet({ peers: 4, transport: 'memory' })
  const roundTrip = () => timed(() => ping(net.peers[0].libp2p, net.peers[3].libp2p))
  await net.setLine(3, { rttMs: 60 })
  expect(await roundTrip()).toBeGreaterThan(60)
  await net.stopPeer(3)
  await net.startPeer(3)
  expect(await roundTrip()).toBeGreaterThan(60)
  await net.setLine(3, undefined)
  await expect.poll(roundTrip, { timeout: 10_000 }).toBeLessThan(60)

  for (const [index, line] of [
    [4, 'dsl'],
    [0, 'modem'],
    [0, { upload: 0 }],
    [0, { rtt: 5 }],
    [0, null],
  ])
    await expect(net.setLine(index, line)).rejects.toMatchObject({ code: 'INVALID_INPUT' })
})

test('a devnet over QUIC refuses a line', async () => {
  const net = await startDevnet({ peers: 1, transport: 'quic' })
  await expect(net.setLine(0, 'dsl')).rejects.toMatchObject({ code: 'INVALID_INPUT' })
})
