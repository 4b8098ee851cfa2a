import { describe, expect, it } from 'vitest'
import { KiB, MiB, utf8 } from '../../src/base/bytes.ts'
import { range } from '../../src/base/lists.ts'
import { scoped } from '../../src/base/signals.ts'
import { Experience, Gatherer } from '../../src/net/hedging.ts'
import { protocolId } from '../../src/net/method.ts'
import { digest, seededBytes } from '../support/data.js'
import { echo, frame, small, startBehind, startNetwork, startPair } from './support.js'

const LINE = { rttMs: 40, upload: 500_000, download: 500_000 }
/** Far shorter than its bodies take. */
const bulk = { ...echo, priority: 'bulk', timeoutMs: 1000 }
const fetchPiece = { ...bulk, name: 'piece' }
const PIECE = seededBytes(400 * KiB)

async function serving(network) {
  await network.serve(bulk, (bytes) => bytes)
  await network.serve(small, (bytes) => bytes)
  await network.serve(fetchPiece, () => PIECE)
  return network
}

const startServer = async () => serving(await startNetwork())

describe.each([2, 1])('with a peer of version %d', (version) => {
  it('calls outlast their time limit while their bytes move, or wait for the line', async () => {
    const server = await startServer()
    if (version === 1) await server.node.unhandle(protocolId('test', 2))
    const client = await startBehind(LINE, {}, 'tcp', server)
    const bodies = range(2).map((seed) => seededBytes(700 * KiB, seed))
    const answers = await Promise.all(bodies.map((body) => client.call(server.self, bulk, body)))
    expect(answers.map(digest)).toEqual(bodies.map(digest))
    const streams = client.node.getConnections().flatMap((connection) => connection.streams)
    expect(streams.map(({ protocol }) => protocol)).toContain(protocolId('test', version))
  })
})

it('a small call passes bulk data in both directions, and a cancelled body goes no further', async () => {
  const server = await startServer()
  const client = await startBehind(LINE, {}, 'tcp', server)
  const traffic = client.traffic.of('test')
  await scoped([], async (signal) => {
    const calls = [client.call(server.self, bulk, seededBytes(5 * MiB), { signal })]
    for (const index of range(4))
      calls.push(client.call(server.self, fetchPiece, Uint8Array.of(index), { signal }))
    void Promise.allSettled(calls)
    await expect
      .poll(() => Math.min(traffic.sent, traffic.received), { timeout: 30_000 })
      .toBeGreaterThan(100 * KiB)
    expect(await client.call(server.self, small, utf8('vote'))).toHaveLength(4)
  })
  expect(await client.call(server.self, small, utf8('after'))).toHaveLength(5)
  expect(client.emulatedLine.up.carried).toBeLessThan(1.5 * MiB)
  expect(client.emulatedLine.down.carried).toBeLessThan(1.5 * MiB)
})

it('a long notice arrives whole, behind the short ones that follow it', async () => {
  const server = await startNetwork()
  const heard = []
  await server.serve(echo, (bytes) => void heard.push(digest(bytes)))
  const client = await startBehind(LINE, {}, 'tcp', server)
  for (const notice of [PIECE, utf8('vote')]) client.notify(server.self, echo, notice)
  await expect.poll(() => heard, { timeout: 30_000 }).toEqual([utf8('vote'), PIECE].map(digest))
})

it('measures its upload rate on request', async () => {
  const server = await startNetwork()
  const client = await startBehind({ ...LINE, upload: 200_000 }, {}, 'tcp', server)
  expect(await client.uploadRate([server.self])).toSatisfy((rate) => rate > 0 && rate < 1_000_000)
})

describe('hedging', () => {
  /** Resolves to the holders that were asked, and those that had answered in the end. */
  async function gather(client, holders, needed) {
    const [asked, answered] = [[], []]
    await scoped([], (signal) => {
      const ask = async ({ peer, at }) => {
        asked.push(at)
        await client.call(peer, { ...fetchPiece, timeoutMs: 60_000 }, utf8(''), { signal })
        answered.push(at)
      }
      const sources = holders.map(({ self }, at) => ({ peer: self, at }))
      const gatherer = new Gatherer({
        sources,
        ask,
        experience: new Experience(150),
        line: client.line,
        signal,
      })
      return gatherer.until(() => needed - answered.length)
    })
    return { asked, answered }
  }

  it('asks nobody else while the line is full', async () => {
    const holders = await Promise.all(range(5).map(startServer))
    const client = await startBehind(LINE, {}, 'tcp', ...holders)
    expect(await gather(client, holders, 3)).toEqual({ asked: [0, 1, 2], answered: expect.any(Array) })
  })

  it('replaces a holder that trickles', async () => {
    const trickler = await serving(await startBehind({}))
    const holders = [trickler, await startServer(), await startServer()]
    const client = await startBehind(LINE, {}, 'tcp', ...holders)
    await client.call(trickler.self, small, utf8('hello'))
    trickler.emulatedLine.set({ upload: 10_000 })
    expect((await gather(client, holders, 2)).answered).toEqual([1, 2])
  })
})

describe('a sliced body that breaks the rules costs its sender the stream', () => {
  const begin = frame({ method: 'echo', id: 1, slicedBytes: 10 })
  it.each([
    ['longer than its method allows', [frame({ method: 'echo', id: 1, slicedBytes: 7 * MiB })]],
    ['begun twice', [begin, begin]],
    ['longer than it said', [begin, frame({ kind: 'SLICE', id: 1 }, new Uint8Array(11))]],
    ['with an empty slice', [begin, frame({ kind: 'SLICE', id: 1 })]],
    ['with an oversized slice', [frame({ kind: 'SLICE', id: 2, bodyBytes: MiB })]],
  ])('%s', async (_, frames) => {
    const { server, client } = await startPair()
    const stream = await client.node.dialProtocol(server.node.peerId, protocolId('test', 2))
    for (const bytes of frames) stream.send(bytes)
    await expect.poll(() => stream.status).toBe('reset')
    expect(await client.call(server.self, echo, PIECE)).toHaveLength(PIECE.length)
  })

  it('as does credit for bytes that were never sent', async () => {
    const server = await startServer()
    const client = await startNetwork('tcp', server)
    const stream = await client.node.dialProtocol(server.node.peerId, protocolId('test', 2))
    stream.send(frame({ method: 'piece', id: 1 }))
    await new Promise((resolve) => stream.addEventListener('message', resolve))
    expect(server.traffic.of('test').sent).toBeLessThan(KiB)
    stream.send(frame({ kind: 'CREDIT', id: 1, receivedBytes: KiB }))
    await expect.poll(() => stream.status).toBe('reset')
  })
})

it('answers that are never taken lock nobody out', async () => {
  const { server, client } = await startPair()
  const answer = new Uint8Array(6 * MiB)
  const protocols = range(10).map((number) => `test-${number}`)
  for (const protocol of protocols) await server.serve({ ...echo, protocol }, () => answer)
  const streams = []
  const hoarder = await startNetwork('tcp', server)
  for (const protocol of protocols) {
    streams.push(await hoarder.node.dialProtocol(server.node.peerId, protocolId(protocol, 2)))
    for (const id of range(5)) streams.at(-1).send(frame({ method: 'echo', id }))
  }
  await expect
    .poll(() => streams.map(({ status }) => status === 'open'))
    .toEqual(range(10).map((at) => at >= 2))
  expect(await client.call(server.self, echo, PIECE)).toHaveLength(PIECE.length)
})
