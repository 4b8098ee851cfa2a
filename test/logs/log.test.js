import { setMaxListeners } from 'node:events'
import { describe, expect, test } from 'vitest'
import { range } from '../../src/base/lists.ts'
import { didOf } from '../../src/crypto/did.ts'
import { keyPairFromSeed } from '../../src/crypto/keys.ts'
import { chainTips } from '../../src/logs/keeper/chain-index.ts'
import { WATCH_MS } from '../../src/logs/protocol.ts'
import { startDevnet, joinAsClient } from '../support/devnet.js'
import {
  eventsOf,
  indexOf,
  insertEach,
  numbersOf,
  piecesOf,
  running,
  SCHEMA,
  shareDevnet,
} from './support.js'

describe('on a small network', () => {
  let net
  shareDevnet({ peers: 6, committee: 4, shards: 4 }, (started) => (net = started))

  test('a record is inserted, read, updated and deleted, and its consumer hears each change', async () => {
    const [producer, consumer] = [await joinAsClient(net), await joinAsClient(net)]
    const log = await producer.logs.create({ schema: SCHEMA })
    const theirs = await consumer.logs.open(` "${log.id}"\n`)
    const live = theirs.subscribe({ from: 0 })
    const heard = live.next()

    const { recordId, height } = await log.insert({ n: 1, text: 'größer ☃' }, { to: [consumer.did] })
    expect((await heard).value).toMatchObject({ type: 'insert', recordId, height, producer: producer.did })
    expect(await theirs.read(recordId)).toEqual({ n: 1, text: 'größer ☃' })
    await log.update(recordId, { n: 2 })
    expect(await theirs.read(recordId)).toEqual({ n: 2 })
    await log.delete(recordId)
    expect(await theirs.read(recordId)).toBeUndefined()
    expect((await live.next()).value).toMatchObject({ type: 'update', recordId, record: { n: 2 } })
    expect((await live.next()).value).toMatchObject({ type: 'delete', recordId, record: undefined })
    await live.return()

    await expect(log.update(recordId, { n: 3 })).rejects.toMatchObject({ code: 'NOT_FOUND' })
    await expect(log.delete(recordId)).rejects.toMatchObject({ code: 'NOT_FOUND' })
    await expect(theirs.insert({ n: 4 })).rejects.toMatchObject({ code: 'UNAUTHORIZED' })
    expect((await eventsOf(consumer, log, height + 1)).map(({ type }) => type)).toEqual(['update', 'delete'])
  })

  test("one handle's calls keep their order across bundles and blocks", async () => {
    const log = await net.peers[5].logs.create({ schema: SCHEMA, public: true, termBlocks: 3 })
    const written = await Promise.all(range(2000).map((n) => log.insert({ n })))
    const events = await eventsOf(net.peers[4], log)
    expect(numbersOf(events)).toEqual(range(2000))
    expect(events.map(({ recordId, height }) => ({ recordId, height }))).toEqual(written)
    expect(written.at(-1).height).toBeGreaterThan(2)
  })

  test("a peer's idle subscriptions do not hold up its writes", async () => {
    const { logs } = net.peers[4]
    const [quiet, busy] = await Promise.all(range(2).map(() => logs.create({ schema: SCHEMA })))
    const leaving = new AbortController()
    setMaxListeners(0, leaving.signal)
    const listening = range(130).map(() => quiet.subscribe({ signal: leaving.signal }).next())
    await busy.insert({ n: 1 }, { signal: AbortSignal.timeout(WATCH_MS - 1000) })
    leaving.abort()
    for (const { reason } of await Promise.allSettled(listening)) expect(reason.code).toBe('ABORTED')
  })

  test('only its consumers can read a record, and no storage peer holds its values', async () => {
    const [producer, consumer, other] = [await joinAsClient(net), await joinAsClient(net), net.peers[0]]
    const secret = 'the vault code is 8675309'
    const holdersOf = async (text) => {
      const holders = new Set()
      for (const index of running(net)) {
        const { pieces } = net.at(index).running
        for await (const key of pieces.keys({})) {
          const parts = (await pieces.getAll(key)) ?? []
          if (parts.some((part) => Buffer.from(part).includes(text))) holders.add(index)
        }
      }
      return [...holders]
    }
    const log = await producer.logs.create({ schema: SCHEMA })
    const open = await producer.logs.create({ schema: SCHEMA, public: true })
    const { recordId } = await log.insert({ n: 1, text: secret }, { to: consumer.did })
    await log.insert({ n: 2 })
    await open.insert({ n: 1, text: 'plain for all to see' })
    await net.settle()

    expect(await holdersOf('plain for all to see')).not.toEqual([])
    expect(await holdersOf(secret)).toEqual([])
    expect(numbersOf(await eventsOf(consumer, log))).toEqual([1])
    expect(numbersOf(await eventsOf(producer, log))).toEqual([1, 2])
    expect(await eventsOf(other, log)).toEqual([])
    await expect((await other.logs.open(log.id)).read(recordId)).rejects.toMatchObject({
      code: 'UNAUTHORIZED',
    })
  })

  test("another producer's update keeps the record's consumers", async () => {
    const [owner, partner, consumer] = net.peers.slice(3)
    const log = await owner.logs.create({ schema: SCHEMA, producers: [partner.did] })
    const { recordId } = await log.insert({ n: 1 }, { to: [consumer.did] })
    await (await partner.logs.open(log.id)).update(recordId, { n: 2 })
    const events = await eventsOf(consumer, log)
    expect(events.map(({ producer, record }) => [producer, record.n])).toEqual([
      [owner.did, 1],
      [partner.did, 2],
    ])
    expect(await log.read(recordId)).toEqual({ n: 2 })
  })

  test('a record comes with a proof, which fails if any part of it is changed', async () => {
    const log = await net.peers[0].logs.create({ schema: SCHEMA, public: true })
    const written = await Promise.all(range(5).map((n) => log.insert({ n })))
    const { proof, ...event } = await log.prove(written[3].recordId)
    const theirs = await (await joinAsClient(net)).logs.open(log.id)
    expect(await theirs.verify(proof)).toEqual(event)
    expect(event.record).toEqual({ n: 3 })

    const bytes = Buffer.from(proof, 'base64url')
    for (let at = 0; at < bytes.length; at += 37) {
      const forged = Buffer.from(bytes).fill(bytes[at] ^ 1, at, at + 1)
      await expect(theirs.verify(forged.toString('base64url'))).rejects.toMatchObject({
        name: 'HoldfastError',
      })
    }
    const another = await net.peers[0].logs.create({ schema: SCHEMA, public: true })
    await expect(another.verify(proof)).rejects.toThrow('another log')
  })

  test('a deleted record leaves the data stores, and a damaged or wiped store is made whole', async () => {
    const log = await net.peers[0].logs.create({ schema: SCHEMA, public: true })
    const [kept, doomed] = await Promise.all([
      log.insert({ n: 1, text: 'stays' }),
      log.insert({ n: 2, text: 'goes' }),
    ])
    const stores = (await log.info()).dataStores.map((id) => indexOf(net, id))
    const stored = async (index) => {
      const keys = await piecesOf(net, index, log, 'pages')
      const pages = Buffer.concat(await Promise.all(keys.map((key) => net.at(index).running.pieces.get(key))))
      return ['stays', 'goes'].filter((text) => pages.includes(text))
    }
    await net.settle()
    expect(await Promise.all(stores.map(stored))).toEqual(range(3).map(() => ['stays', 'goes']))

    await log.delete(doomed.recordId)
    const [wiped, damaged] = stores.filter((index) => index !== 0)
    await net.wipePeer(wiped)
    await net.damage(damaged, { fraction: 1 })
    expect(await log.read(kept.recordId)).toEqual({ n: 1, text: 'stays' })
    await net.settle()
    expect(await Promise.all(stores.map(stored))).toEqual(range(3).map(() => ['stays']))
    expect(await log.prove(doomed.recordId)).toMatchObject({ type: 'delete' })
  })

  test('a full log refuses more, and a retired one is dropped', async () => {
    const log = await net.peers[1].logs.create({ schema: SCHEMA, size: 1000 })
    const { recordId } = await log.insert({ n: 1 })
    await expect(log.insert({ n: 2, text: 'x'.repeat(900) })).rejects.toMatchObject({ code: 'NO_SPACE' })
    await log.insert({ n: 3 })
    await expect((await net.peers[2].logs.open(log.id)).retire()).rejects.toMatchObject({
      code: 'UNAUTHORIZED',
    })
    await log.retire()
    await expect(log.read(recordId)).rejects.toMatchObject({ code: 'EXPIRED' })
    await expect(log.insert({ n: 4 })).rejects.toMatchObject({ code: 'EXPIRED' })
    await net.settle()
    for (const index of running(net)) expect(await piecesOf(net, index, log, '')).toEqual([])
  })

  test('the registry resolves identities and schemas', async () => {
    const [one, two] = [await joinAsClient(net), net.peers[0]]
    await one.logs.registerIdentity([{ type: 'LinkedDomains', endpoint: 'https://example.org' }])
    expect(await two.logs.resolveDid(one.did)).toMatchObject({
      id: one.did,
      service: [{ type: 'LinkedDomains', serviceEndpoint: 'https://example.org' }],
    })
    const uri = await one.logs.registerSchema({ type: 'object', required: ['a'] })
    expect(await two.logs.resolveSchema(uri)).toEqual({ type: 'object', required: ['a'] })
    const log = await two.logs.create({ schema: 'holdfast:schema/sensor-reading/1' })
    await expect(log.insert({ sensor: 'attic' })).rejects.toThrow('field "value" is missing')
    await log.insert({ sensor: 'attic', value: 21.5, time: new Date(0) })
    await expect(two.logs.create({ schema: 'holdfast:schema/none' })).rejects.toMatchObject({
      code: 'NOT_FOUND',
    })
  })

  test('bad arguments are named', async () => {
    const { logs } = net.peers[0]
    const log = await logs.create({ schema: SCHEMA })
    const loop = { n: 1 }
    loop.text = loop
    const cases = [
      [() => logs.create({ schema: SCHEMA, replication: 4 }), 'INVALID_INPUT', 'replication'],
      [() => logs.create({}), 'INVALID_INPUT', 'schema'],
      [() => logs.open('hf1lnonsense'), 'INVALID_ID', 'log id'],
      [() => logs.open(`hf1l${'A'.repeat(43)}`), 'NOT_FOUND', 'no log'],
      [() => log.insert({ n: 'one' }), 'INVALID_INPUT', 'field "n" must be integer'],
      [() => log.insert(undefined), 'INVALID_INPUT', 'JSON object'],
      [() => log.insert(loop), 'INVALID_INPUT', 'JSON'],
      [() => log.insert({ n: 1, text: 'x'.repeat(70_000) }), 'TOO_LARGE', 'limit'],
      [() => log.insert({ n: 1 }, { to: ['alice'] }), 'INVALID_ID', 'did:key'],
      [() => log.insert({ n: 1 }, { signal: AbortSignal.abort() }), 'ABORTED', 'cancelled'],
      [() => log.read('?'), 'INVALID_ID', 'record id'],
      [() => log.subscribe({ from: -1 }).next(), 'INVALID_INPUT', 'from'],
    ]
    for (const [call, code, words] of cases)
      await expect(call()).rejects.toMatchObject({ code, message: expect.stringContaining(words) })
    expect(await log.read('A'.repeat(22))).toBeUndefined()
    const largest = { n: 1, text: 'x'.repeat(65_000) }
    expect(await log.read((await log.insert(largest)).recordId)).toEqual(largest)
    expect(numbersOf(await eventsOf(net.peers[0], log))).toEqual([1])
  })

  test('a record at every limit at once fits in a bundle', async () => {
    const log = await net.peers[0].logs.create({ schema: { type: 'object' } })
    const record = Object.fromEntries(range(1024).map((n) => [String(n).padStart(58, 'x'), 0]))
    const to = range(64).map(() => didOf(keyPairFromSeed().publicKey))
    expect(await log.read((await log.insert(record, { to })).recordId)).toEqual(record)
  })

  // Last, since peer 5 does not come back.
  test('a data store that leaves is not drawn in the next epoch, and lets go even of an idle log', async () => {
    const [log, idle] = await Promise.all(
      range(2).map(() => net.peers[0].logs.create({ schema: SCHEMA, replication: 7 })),
    )
    const [, { recordId }] = await Promise.all([log.insert({ n: 1 }), idle.insert({ n: 1 })])
    for (const each of [log, idle])
      await expect.poll(() => piecesOf(net, 5, each, 'pages'), { timeout: 15_000 }).toHaveLength(1)

    const { handover } = net.at(5).running
    await handover.leave()
    await net.nextEpoch()
    await log.insert({ n: 2 })
    expect((await log.info()).dataStores).not.toContain(net.peers[5].id)
    await net.settle()
    for (const each of [log, idle]) expect(await piecesOf(net, 5, each, '')).toEqual([])
    expect(await idle.read(recordId)).toEqual({ n: 1 })
  })
})

test('a network of one peer runs a log through terms, an epoch and a restart, and drops a forgotten one', async () => {
  const net = await startDevnet({ peers: 1 })
  const log = await net.peers[0].logs.create({ schema: SCHEMA, termBlocks: 2 })
  await insertEach(log, 5)
  await net.nextEpoch()
  await net.stopPeer(0)
  await net.startPeer(0)
  await insertEach(await net.peers[0].logs.open(log.id), 3, { first: 5 })

  // Of two chains that the ledger does not know, it may yet learn of the later one.
  const { database, pieces } = net.at(0).running
  const strays = ['forgotten', 'ahead']
  for (const [epoch, key] of strays.entries()) {
    await chainTips(database).put(key, { version: 1, height: 1, epoch, termIds: [] })
    await pieces.put(`log/${key}/pages/1`, Uint8Array.of(1))
  }
  await net.settle()
  expect(strays.filter((key) => pieces.has(`log/${key}/pages/1`))).toEqual(['ahead'])
  expect(numbersOf(await eventsOf(net.peers[0], log))).toEqual(range(8))
})
