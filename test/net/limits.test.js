import { MemoryDatastore } from 'datastore-core/memory'
import { describe, expect, it, onTestFinished, vi } from 'vitest'
import { KiB, MiB, utf8 } from '../../src/base/bytes.ts'
import { deferred } from '../../src/base/deferred.ts'
import { range } from '../../src/base/lists.ts'
import { sleep } from '../../src/base/signals.ts'
import { answerDialBacks, dialBack, splitAddress } from '../../src/net/dial-back.ts'
import { FrameStream } from '../../src/net/frames.ts'
import { collect, digest, seededBytes } from '../support/data.js'
import { echo, small, startNetwork, startPair, startTuned } from './support.js'

describe('a bandwidth cap', () => {
  it.each([
    ['maxUpload', 'tcp'],
    ['maxDownload', 'tcp'],
    ['maxDownload', 'memory'],
  ])('%s holds for all %s connections together, and loses no byte', async (cap, transport) => {
    const { server, client } = await startPair(transport, { [cap]: 2 * MiB })
    const clients = [client, await startNetwork(transport, server), await startNetwork(transport, server)]
    const body = seededBytes(MiB)
    const startedAt = performance.now()
    const answers = await Promise.all(clients.map((each) => each.call(server.self, echo, body)))
    // A floor that no slowness of the machine can break: 3 MiB, less one burst, at 2 MiB a second.
    expect(performance.now() - startedAt).toBeGreaterThan(1400)
    expect(answers.map(digest)).toEqual(clients.map(() => digest(body)))
  })

  it('is refused for QUIC, which could not keep to it', async () => {
    await expect(startTuned({ maxUpload: 64 * KiB }, 'quic')).rejects.toThrow(/QUIC cannot keep/)
  })
})

it('a cap on connections drops idle strangers, and keeps members and work in progress', async () => {
  const { server, client: member } = await startPair('tcp', { maxConnections: 3 })
  server.reputation.isVital = (peer) => Buffer.compare(peer, member.self) === 0
  const [started, release] = [deferred(), deferred()]
  await server.serve(small, (body) => release.promise.then(() => body, started.resolve()))
  const worker = await startNetwork('tcp', server)
  const work = worker.call(server.self, small, utf8('slow'))
  await started.promise

  for (const index of range(4)) {
    const stranger = await startNetwork('tcp', server)
    expect(await stranger.call(server.self, echo, Uint8Array.of(index))).toHaveLength(1)
    const connected = server.neighbours().map(digest)
    expect(connected.sort()).toEqual([member, worker, stranger].map(({ self }) => digest(self)).sort())
  }
  release.resolve()
  expect(await work).toHaveLength(4)
})

it("a dial-back opens a new connection, and only to the asker's own host", async () => {
  const { server, client } = await startPair()
  await server.serve(dialBack, answerDialBacks(server.node))
  const bystander = await startNetwork()
  const [own, others] = [client, bystander].map(({ node }) => splitAddress(node.getMultiaddrs()[0]).port)
  expect(await client.call(server.self, dialBack, { ports: [others, own] })).toEqual({
    host: '/ip4/127.0.0.1',
    reached: [own],
  })
  await expect(
    client.call(server.self, dialBack, { ports: [`${own}/ip4/127.0.0.1${others}`] }),
  ).rejects.toMatchObject({ code: 'INVALID_INPUT' })
})

it('forgets clients that have gone, and keeps peers that it can dial', async () => {
  const server = await startNetwork()
  const dialable = await startNetwork('tcp', server)
  const knows = (network) => server.node.peerStore.has(network.node.peerId)
  const clients = []
  for (let visit = 0; visit < 16; visit++) {
    const visitor = visit === 0 ? dialable : await startTuned({ listen: [] }, 'tcp', server)
    // Only identify tells of addresses and agents; any stream would add a protocol.
    await expect
      .poll(async () => (await server.node.peerStore.get(visitor.node.peerId)).metadata.has('AgentVersion'))
      .toBe(true)
    await visitor.stop()
    if (visit > 0) clients.push(visitor)
  }
  await expect.poll(() => knows(clients[0])).toBe(false)
  expect(await knows(dialable)).toBe(true)
})

it("keeps no stranger's records in the DHT", async () => {
  const datastore = new MemoryDatastore()
  const server = await startTuned({ libp2p: { datastore } })
  const stranger = await startNetwork('tcp', server)
  await expect.poll(() => stranger.node.services.dht.routingTable.size).toBe(1)
  const events = await collect(stranger.node.services.dht.provide(stranger.node.peerId.toCID()))
  expect(events).toContainEqual(
    expect.objectContaining({ name: 'PEER_RESPONSE', messageName: 'ADD_PROVIDER' }),
  )
  // An answer to a later question shows that the server has dealt with the record.
  const found = await collect(stranger.node.services.dht.findProviders(stranger.node.peerId.toCID()))
  expect(found.filter(({ name }) => name === 'PROVIDER')).toEqual([])
  expect(await collect(datastore.queryKeys({ prefix: '/dht' }))).toEqual([])
})

it('gives a notice the deadline of its method', async () => {
  const server = await startNetwork()
  const ended = deferred()
  const brief = { ...small, timeoutMs: 50 }
  await server.serve(brief, (_bytes, { signal }) => sleep(60_000, signal).catch(ended.resolve))
  const client = await startNetwork('tcp', server)
  client.notify(server.self, brief, utf8('hello'))
  expect(await ended.promise).toMatchObject({ code: 'TIMEOUT' })
})

it('resets a stream whose reader takes nothing, and keeps one whose reader is only slow', () => {
  vi.useFakeTimers()
  onTestFinished(() => vi.useRealTimers())
  const stream = Object.assign(new EventTarget(), {
    status: 'open',
    writeBufferLength: 0,
    abort: () => undefined,
  })
  stream.send = ({ length }) => (stream.writeBufferLength += length)
  const frames = new FrameStream(
    stream,
    { sent: 0, received: 0 },
    new AbortController().signal,
    () => undefined,
  )
  frames.send({}, seededBytes(1000))
  stream.writeBufferLength--
  vi.advanceTimersToNextTimer()
  expect(frames.signal.aborted).toBe(false)
  vi.advanceTimersToNextTimer()
  expect(frames.signal.reason.message).toMatch(/does not read/)
})
