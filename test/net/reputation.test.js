import { describe, expect, it, vi } from 'vitest'
import { toHex, utf8 } from '../../src/base/bytes.ts'
import { Nothing } from '../../src/base/codec.ts'
import { HoldfastError } from '../../src/base/errors.ts'
import { range } from '../../src/base/lists.ts'
import { Experience } from '../../src/net/hedging.ts'
import { protocolId } from '../../src/net/method.ts'
import { Reputation } from '../../src/net/reputation.ts'
import { echo, frame, small, startNetwork, startPair } from './support.js'

const MINUTE = 60_000
const banOf = ({ reputation }, { self }) => reputation.isBanned(self)

it('false data earns throttling, then a ban that ends, then a longer one', () => {
  let now = 0
  const reputation = new Reputation({ now: () => now })
  const peer = new Uint8Array(32)
  const lie = (times) => range(times).forEach(() => new Experience(1, reputation).noteFalse(peer))
  const served = () => range(100).filter(() => reputation.admits(toHex(peer), 'any')).length

  lie(2)
  expect([served(), reputation.sanctions()]).toEqual([100, []])
  lie(1)
  expect([served(), reputation.sanctions()]).toEqual([10, [{ peer, offence: 'false-data' }]])
  lie(2)
  expect(reputation.sanctions()).toMatchObject([{ bannedUntil: 10 * MINUTE }])
  now = 10 * MINUTE
  expect([served(), reputation.isBanned(peer)]).toEqual([100, false])
  lie(4)
  expect(reputation.sanctions()).toMatchObject([{ bannedUntil: 30 * MINUTE }])
})

describe('is banned, while others are served:', () => {
  async function expectBanned(server, offender, offence) {
    expect(server.reputation.sanctions()).toMatchObject([{ offence, bannedUntil: expect.any(Number) }])
    await expect(offender.call(server.self, echo, utf8('x'))).rejects.toMatchObject({ code: 'UNAVAILABLE' })
    expect(await (await startNetwork('tcp', server)).call(server.self, echo, utf8('x'))).toHaveLength(1)
  }

  it('a peer that keeps sending broken frames', async () => {
    const { server, client } = await startPair()
    for (let sent = 0; sent < 10; sent++) {
      expect(banOf(server, client)).toBe(false)
      const stream = await client.node.dialProtocol(server.node.peerId, protocolId('test'))
      stream.send(Uint8Array.of(3, 0xff, 0xff, 0xff))
      await expect.poll(() => stream.status).not.toBe('open')
    }
    await expectBanned(server, client, 'malformed')
  })

  it('a peer that floods', async () => {
    const { server, client } = await startPair()
    const stream = await client.node.dialProtocol(server.node.peerId, protocolId('test'))
    stream.send(Buffer.concat(Array(200_000).fill(frame({ kind: 'NOTICE', method: 'none' }))))
    await expect.poll(() => banOf(server, client), { timeout: 30_000 }).toBe(true)
    await expectBanned(server, client, 'flood')
  })

  it('a peer that keeps gossiping nonsense', async () => {
    const { server, client } = await startPair()
    const topic = { name: 'test', maxBytes: 8 }
    client.gossip.join(topic, () => true)
    server.gossip.join(topic, () => Promise.reject(new HoldfastError('INVALID_INPUT', 'nonsense')))
    let count = 0
    await vi.waitFor(() => {
      client.gossip.publish(topic, utf8(String(count++)))
      expect(banOf(server, client)).toBe(true)
    }, 30_000)
    await expectBanned(server, client, 'malformed')
  })
})

it('refused requests are rationed by method, and nobody is banned for being refused, full or stale', async () => {
  const { server, client } = await startPair()
  const codes = ['NO_SPACE', 'WRONG_EPOCH', 'NOT_FOUND', 'BUSY', 'UNAUTHORIZED']
  let handled = 0
  await server.serve(small, ([kind]) => {
    handled++
    throw new HoldfastError(codes[kind], 'no')
  })
  const ask = async (kind) => {
    const refusals = []
    while (refusals.length < 200)
      refusals.push(await client.call(server.self, small, Uint8Array.of(kind)).catch(({ code }) => code))
    return new Set(refusals)
  }
  for (const kind of range(4)) expect(await ask(kind)).toEqual(new Set([codes[kind]]))
  expect(await ask(4)).toEqual(new Set(['UNAUTHORIZED', 'BUSY']))
  expect(handled).toBeLessThan(4 * 200 + 100)
  expect(await client.call(server.self, echo, utf8('x'))).toHaveLength(1)
  expect([server.reputation.sanctions(), client.reputation.sanctions()]).toEqual([[], []])
})

it('a member is never banned, and its votes are never throttled', async () => {
  const { server, client } = await startPair()
  const vote = { ...small, name: 'vote', response: Nothing }
  await server.serve(
    vote,
    () => null,
    () => true,
  )
  server.reputation.isVital = () => true
  range(100).forEach(() => server.reputation.report(client.self, 'false-data'))
  const outcomes = (method) =>
    Promise.allSettled(range(100).map(() => client.call(server.self, method, utf8('x'))))
  expect((await outcomes(echo)).some(({ reason }) => reason?.code === 'BUSY')).toBe(true)
  expect((await outcomes(vote)).filter(({ reason }) => reason)).toEqual([])
})
