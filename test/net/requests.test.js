import { describe, expect, it, vi } from 'vitest'
import { MiB, utf8 } from '../../src/base/bytes.ts'
import { Nothing } from '../../src/base/codec.ts'
import { deferred } from '../../src/base/deferred.ts'
import { HoldfastError } from '../../src/base/errors.ts'
import { range } from '../../src/base/lists.ts'
import { sleep } from '../../src/base/signals.ts'
import { Refusal } from '../../src/generated/requests.ts'
import { protocolId } from '../../src/net/method.ts'
import { digest, seededBytes } from '../support/data.js'
import { echo, frame, small, startNetwork, startPair } from './support.js'

const typed = { ...small, name: 'typed', request: Refusal, response: Nothing }

it.each(['tcp', 'quic', 'memory'])(
  'carries more than a window of requests on one %s stream',
  async (transport) => {
    const { server, client } = await startPair(transport)
    const bodies = [0, 1, 70_000, ...range(8).fill(5 * MiB)].map((size, seed) => seededBytes(size, seed))
    const answers = await Promise.all(bodies.map((body) => client.call(server.self, echo, body)))
    expect(answers.map(digest)).toEqual(bodies.map(digest))

    const streams = client.node.getConnections().flatMap((connection) => connection.streams)
    expect(streams.filter(({ protocol }) => protocol === protocolId('test', 2))).toHaveLength(1)
    expect(client.traffic.report().test.sent).toBeGreaterThan(40 * MiB)
    await expect.poll(() => server.traffic.report().test.received).toBe(client.traffic.report().test.sent)
  },
)

it('passes on a coded refusal, but not the text of an internal fault', async () => {
  const { server, client } = await startPair()
  await server.serve(small, ([kind]) => {
    throw kind ? new HoldfastError('NO_SPACE', 'full\u001b[2J') : new Error('/secret/path')
  })
  await expect(client.call(server.self, small, Uint8Array.of(1))).rejects.toMatchObject({
    code: 'NO_SPACE',
    message: 'full [2J',
  })
  await expect(client.call(server.self, small, Uint8Array.of(0))).rejects.toMatchObject({
    code: 'INTERNAL',
    message: 'The peer failed to serve the request',
  })
  await expect(client.call(server.self, typed, {})).rejects.toMatchObject({ code: 'INVALID_INPUT' })
})

it('ends the handler when the asker cancels or times out', async () => {
  const { server, client } = await startPair()
  const signals = []
  await server.serve(small, (_, { signal }) => sleep(60_000, signal, signals.push(signal)))
  const controller = new AbortController()
  const call = client.call(server.self, small, utf8('x'), { signal: controller.signal })
  await expect.poll(() => signals.length).toBe(1)
  controller.abort()
  await expect(call).rejects.toMatchObject({ code: 'ABORTED' })
  await expect(client.call(server.self, small, utf8('x'), { timeoutMs: 200 })).rejects.toMatchObject({
    code: 'TIMEOUT',
  })
  await expect.poll(() => signals.every(({ aborted }) => aborted)).toBe(true)
})

it('fails the calls in flight when their peer stops', async () => {
  const { server, client } = await startPair()
  const started = deferred()
  await server.serve(small, (_, { signal }) => sleep(60_000, signal, started.resolve()))
  const outcome = client.call(server.self, small, utf8('x')).catch((error) => error)
  await started.promise
  await server.stop()
  expect(await outcome).toMatchObject({ code: 'UNAVAILABLE' })
  await expect(client.call(server.self, echo, utf8('x'))).rejects.toMatchObject({ code: 'UNAVAILABLE' })
})

it('finds a peer that it was never told of through the DHT', async () => {
  const hub = await startNetwork()
  const server = await startNetwork('tcp', hub)
  const client = await startNetwork('tcp', hub)
  await server.serve(echo, (bytes) => bytes)
  const answer = await vi.waitFor(() => client.call(server.self, echo, utf8('found')), 20_000)
  expect(Buffer.from(answer).toString()).toBe('found')
})

describe('a bad frame costs its sender the stream and nobody anything else', () => {
  it.each([
    ['a header that does not decode', Uint8Array.of(3, 0xff, 0xff, 0xff)],
    ['an oversized body', frame({ method: 'small', bodyBytes: 2 ** 31 })],
    ['a body that does not decode', frame({ method: 'typed' }, [0x0a, 0x7f])],
    ['an answer that nobody asked for', frame({ kind: 'RESPONSE', id: 1 })],
  ])('%s', async (_, bytes) => {
    const { server, client } = await startPair()
    const release = deferred()
    await server.serve(small, (body) => release.promise.then(() => body))
    await server.serve(typed, () => null)
    const bystander = client.call(server.self, small, utf8('waiting'))

    const sender = await startNetwork('tcp', server)
    const stream = await sender.node.dialProtocol(server.node.peerId, protocolId('test'))
    stream.send(bytes)
    await expect.poll(() => stream.status).toBe('reset')

    release.resolve()
    expect(await bystander).toHaveLength(7)
    expect(await sender.call(server.self, echo, utf8('again'))).toHaveLength(5)
  })

  it('an oversized answer', async () => {
    const { server, client } = await startPair()
    await server.serve(small, () => new Uint8Array(101))
    await expect(client.call(server.self, small, utf8('x'))).rejects.toThrow(/over the limit/)
    expect(await client.call(server.self, echo, utf8('again'))).toHaveLength(5)
  })
})

it('refuses what one peer asks beyond its window, and serves the others', async () => {
  const { server, client } = await startPair()
  let running = 0
  await server.serve(small, (_, { signal }) => sleep(60_000, signal, running++))
  const flooder = await startNetwork('tcp', server)
  const stream = await flooder.node.dialProtocol(server.node.peerId, protocolId('test'))
  let received = ''
  stream.addEventListener(
    'message',
    ({ data }) => (received += Buffer.from(data.subarray()).toString('latin1')),
  )
  for (const id of range(300)) stream.send(frame({ method: 'small', id }))

  await expect.poll(() => received.match(/BUSY/g)?.length).toBe(300 - 2 * 128)
  expect(running).toBe(128)
  expect(await client.call(server.self, echo, utf8('x'))).toHaveLength(1)
})

it('gossip relays only what the validator accepts', async () => {
  const topic = { name: 'test', maxBytes: 8 }
  const relay = await startNetwork()
  const [first, last] = [await startNetwork('tcp', relay), await startNetwork('tcp', relay)]
  const heard = []
  first.gossip.join(topic, () => true)
  relay.gossip.join(topic, (message) => message[0] !== 0)
  last.gossip.join(topic, (message) => heard.push(message[0]) > 0)

  let attempt = 0
  await vi.waitFor(() => {
    first.gossip.publish(topic, Uint8Array.of(0, attempt))
    first.gossip.publish(topic, new Uint8Array(9).fill(2).with(1, attempt))
    first.gossip.publish(topic, Uint8Array.of(1, attempt++))
    expect(heard.length).toBeGreaterThan(2)
  }, 20_000)
  expect(new Set(heard)).toEqual(new Set([1]))
})

it('frames that are begun and never finished lock nobody out', async () => {
  const { server, client } = await startPair()
  const protocols = range(40).map((number) => `test-${number}`)
  for (const protocol of protocols) await server.serve({ ...echo, protocol }, (bytes) => bytes)
  const staller = await startNetwork('tcp', server)
  const streams = []
  for (const protocol of protocols.flatMap((name) => [name, name, name, name])) {
    streams.push(await staller.node.dialProtocol(server.node.peerId, protocolId(protocol)))
    streams.at(-1).send(frame({ method: 'echo', bodyBytes: 6 * MiB }))
  }
  await expect.poll(() => streams.filter(({ status }) => status === 'open').length).toBe(128)
  expect(await client.call(server.self, echo, seededBytes(MiB))).toHaveLength(MiB)
})
