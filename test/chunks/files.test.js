import { afterAll, beforeAll, describe, expect, onTestFinished, test, vi } from 'vitest'
import { pairOf } from '../../src/chunks/chunk.ts'
import { ChunkClient } from '../../src/chunks/client/client.ts'
import { buyLease } from '../../src/chunks/ledger/leasing.ts'
import { publishPage } from '../../src/chunks/ledger/owning.ts'
import { leaseIdOf } from '../../src/chunks/ledger/records.ts'
import { callRound, currentRound } from '../../src/chunks/ledger/rounds.ts'
import { newProof, pushChunks, readChunks } from '../../src/chunks/protocol.ts'
import { MerkleTree } from '../../src/coding/merkle.ts'
import { altering, on } from '../../src/devnet/faults/fault.ts'
import { LocalDevnet } from '../../src/devnet/local-devnet.ts'
import { ChunkClass } from '../../src/files/chunk-class.ts'
import { parseId } from '../../src/files/ids.ts'
import { StampedChunk } from '../../src/generated/chunks.ts'
import { HoldfastError } from '../../src/index.ts'
import { accountOf } from '../../src/ledger/rules/accounts.ts'
import { collect, digest, seededBytes } from '../support/data.js'
import { joinAsClient, startDevnet } from '../support/devnet.js'
import { allPairs, assertWhole, pairsOn } from './census.js'

const KiB = 1024
const LEASE_BYTES = 1024 * 4 * KiB
const chunks = { class: 'chunks' }
const codeOf = (promise) =>
  promise.then(
    () => 'no error',
    ({ code }) => code,
  )
const trafficOf = (peer, protocol) => ({ sent: 0, received: 0, ...peer.traffic()[protocol] })

function creditsOf({ ledger, signer }) {
  const { allowance, balance } = accountOf(ledger.state, signer.publicKey)
  return allowance + balance
}

function meddle(net, indexes, fault) {
  const undo = () => indexes.forEach((index) => (net.at(index).conduct.extra = {}))
  for (const index of indexes) net.at(index).conduct.extra = fault
  onTestFinished(undo)
  return undo
}

describe('on 10 peers', () => {
  let net
  beforeAll(async () => (net = await LocalDevnet.start({ peers: 10, committee: 4 })))
  afterAll(() => net.stop())

  test('a network without chunks makes no blocks and no traffic for them', async () => {
    await net.settle()
    const { ledger } = net.at(0).running
    const { height } = ledger
    await net.settle()
    await ledger.refresh()
    expect([ledger.height, currentRound(ledger.state).number]).toEqual([height, 0])
    expect(net.peers.map((peer) => trafficOf(peer, 'chunks').sent + trafficOf(peer, 'snips').sent)).toEqual(
      Array(10).fill(0),
    )
  })

  test('files of any size read back, whole or in a range that costs only its own chunks', async () => {
    const client = await joinAsClient(net)
    let last
    for (const size of [0, 1, 4096, 4097, 600_000]) {
      const bytes = seededBytes(size, size)
      last = { bytes, ...(await net.peers[1].put(bytes, chunks)) }
      expect(last).toMatchObject({ size, id: expect.stringMatching(/^hf1c/) })
      expect(digest(await client.getBytes(last.id))).toBe(digest(bytes))
    }
    const before = trafficOf(client, 'chunks').received
    const range = { start: 524_280, end: 524_300 }
    expect(await client.getBytes(last.id, { range })).toEqual(last.bytes.slice(range.start, range.end))
    expect(trafficOf(client, 'chunks').received - before).toBeLessThan(40 * KiB)
    expect(await codeOf(client.getBytes(last.id.slice(0, -3)))).toBe('INVALID_ID')
  })

  test('damage shows in the status, and one round under a new beacon fetches each lost chunk once', async () => {
    const { id, endEpoch } = await net.peers[0].put(seededBytes(200 * KiB, 'damage'), chunks)
    await net.settle()
    const whole = {
      class: 'chunks',
      size: 200 * KiB,
      endEpoch,
      pieces: { held: 10, wanted: 10, needed: 1 },
      peers: { holding: 10, canLose: 9 },
    }
    expect(await net.peers[2].status(id)).toMatchObject(whole)
    const pairs = await allPairs(net)
    const { ledger, pieces } = net.at(7).running
    const [round, before] = [currentRound(ledger.state), trafficOf(net.peers[7], 'snips').received]
    await net.damage(7, { fraction: 1, how: 'delete' })
    await net.damage(8, { fraction: 0.3, how: 'flip' })
    expect((await net.peers[2].status(id)).pieces.held).toBe(8)
    await net.settle()
    await assertWhole(net, pairs)
    expect(trafficOf(net.peers[7], 'snips').received - before).toBeLessThan(1.1 * pieces.usage.bytes)
    expect(currentRound(ledger.state).beacon).not.toEqual(round.beacon)
  })

  test('a holder refuses unstamped chunks and keeps the rest of their batch', async () => {
    const { ledger, network, signer } = net.at(0).running
    const datas = [1, 2, 3].map((seed) => seededBytes(100, `stamp ${seed}`))
    const tree = new MerkleTree(datas.map((data) => pairOf({ data, lease: new Uint8Array(16) }).id))
    const terms = { root: tree.root, count: 3, endEpoch: ledger.epoch.number + 1 }
    await ledger.submit(buyLease, terms)
    const lease = leaseIdOf(signer.publicKey, terms)
    const [first, second, third] = datas.map((data, index) => ({
      data,
      lease,
      index,
      path: tree.proof(index),
    }))
    const pushed = [
      { ...first, data: seededBytes(100) },
      second,
      { ...third, lease: new Uint8Array(16) },
      { ...first, index: 1 },
    ]
    const { bitmap } = await network.call(net.at(5).key, pushChunks, {
      height: ledger.height,
      chunks: pushed,
    })
    expect([...bitmap]).toEqual([0b0010])

    const other = net.at(1).running.ledger
    const record = { size: 1, endEpoch: terms.endEpoch, name: '', contentType: '', pages: 1 }
    expect(
      await codeOf(other.submit(publishPage, { file: 'x'.repeat(50), page: 0, leases: [lease], record })),
    ).toBe('UNAUTHORIZED')
    expect(await codeOf(other.submit(buyLease, { ...terms, count: 1025 }))).toBe('INVALID_INPUT')
    const share = {
      epoch: ledger.epoch.number,
      number: currentRound(ledger.state).number + 1,
      proof: new Uint8Array(80),
    }
    expect(await codeOf(ledger.submit(callRound, share))).toBe('UNAUTHORIZED')
    const stale = {
      round: 999,
      height: 0,
      start: new Uint8Array(0),
      end: new Uint8Array(0),
      attempt: 0,
      count: 0,
    }
    expect(await codeOf(network.call(net.at(5).key, newProof, stale))).toBe('WRONG_EPOCH')
  })

  test('a put needs a majority of the neighbourhood, and no more', async () => {
    const refusing = (error) => ({ incoming: [on(pushChunks, () => Promise.reject(error))] })
    meddle(net, [5, 6, 7, 8, 9], refusing(new HoldfastError('UNAVAILABLE', 'no')))
    await expect(net.peers[0].put('majority', chunks)).rejects.toThrow("5 of a neighbourhood's 10 peers")
    net.at(5).conduct.extra = {}
    const { id } = await net.peers[0].put('majority', chunks)
    expect((await net.peers[0].status(id)).pieces).toEqual({ held: 6, wanted: 10, needed: 1 })
  })

  test('a reader gets past liars and laggards to one honest holder, and never yields a false byte', async () => {
    const bytes = seededBytes(50 * KiB, 'liars')
    const { id } = await net.peers[0].put(bytes, chunks)
    await net.settle()
    const client = await joinAsClient(net)
    const lying = {
      incoming: [altering(readChunks, ({ all }) => ({ all: all.map((data) => data.toReversed()) }))],
    }
    meddle(net, [0, 1, 2, 3, 4, 5, 6], lying)
    const undo = meddle(net, [7, 8], {
      incoming: [
        on(
          readChunks,
          (_, __, { signal }) =>
            new Promise((resolve) => signal.addEventListener('abort', () => resolve({ all: [] }))),
        ),
      ],
    })
    expect(digest(await client.getBytes(id))).toBe(digest(bytes))
    undo()
    meddle(net, [7, 8, 9], lying)
    expect(await codeOf(client.getBytes(id))).toBe('UNAVAILABLE')
  })

  test('sync gets past corrupt, stale, forgetful and freeloading neighbours', async () => {
    await net.settle()
    const pairs = await allPairs(net)
    const faults = { 4: 'corrupt', 5: 'stale', 6: 'forget', 7: 'freeload' }
    for (const [index, fault] of Object.entries(faults)) await net.misbehave(Number(index), fault)
    await net.wipePeer(9)
    await net.settle()
    expect(await pairsOn(net, 9)).toEqual(pairs)
    expect(await pairsOn(net, 6)).toEqual([])
    for (const index of Object.keys(faults)) await net.misbehave(Number(index), 'honest')
    await net.settle()
    await assertWhole(net, pairs)
  })

  test('a newcomer gets its chunks, and a full one serves what it has and stops fetching', async () => {
    const pairs = await allPairs(net)
    const [roomy, cramped] = [await net.addPeer(), await net.addPeer({ capacity: 100 * KiB })]
    await net.settle()
    expect(await pairsOn(net, roomy)).toEqual(pairs)
    expect(trafficOf(net.peers[cramped], 'snips').received).toBeLessThan(130 * KiB)
    const held = await pairsOn(net, cramped)
    const before = trafficOf(net.peers[cramped], 'snips').received
    await net.settle()
    expect(await pairsOn(net, cramped)).toEqual(held)
    expect(trafficOf(net.peers[cramped], 'snips').received - before).toBeLessThan(10 * KiB)

    const { network, pieces } = net.at(cramped).running
    const { id, chunk } = pairOf(StampedChunk.decode(await pieces.get(`chunks/1/${held[0]}`)))
    const { all } = await net.at(0).running.network.call(network.self, readChunks, { all: [id] })
    expect(all.map(digest)).toEqual([digest(chunk.data)])
  })
})

describe('on one peer', () => {
  test('an interrupted put, made again, sends and pays for only the rest', async () => {
    const net = await startDevnet({ peers: 1 })
    const bytes = seededBytes(2.5 * LEASE_BYTES)
    const { running } = net.at(0)
    const credits = creditsOf(running)
    let pushed = 0
    let allowed = 1500
    const counting = on(pushChunks, async (request, next) => {
      if (pushed >= allowed) throw new HoldfastError('UNAVAILABLE', 'The line is down')
      pushed += request.chunks.length
      return next(request)
    })
    meddle(net, [0], { incoming: [counting] })
    expect(await codeOf(net.peers[0].put(bytes, { ...chunks, epochs: 1 }))).toBe('UNAVAILABLE')
    await vi.waitFor(async () => expect(await pairsOn(net, 0)).toHaveLength(pushed))
    allowed = Infinity
    const { id } = await net.peers[0].put(bytes, { ...chunks, epochs: 1 })
    const count = 2560 + 20 + 1
    expect(pushed).toBe(count)
    expect(credits - creditsOf(running)).toBe(Math.ceil((count * 4 * KiB * 8) / 2 ** 20))
    expect(new ChunkClass(new ChunkClient(running)).price(bytes.length)).toBe(credits - creditsOf(running))
    expect(digest(await net.peers[0].getBytes(id))).toBe(digest(bytes))
  })

  test('a deleted file goes, unless another file or owner shares its chunks', async () => {
    const net = await startDevnet({ peers: 1 })
    const [owner, other] = [net.peers[0], await joinAsClient(net)]
    const bytes = seededBytes(LEASE_BYTES + 10)
    const long = await owner.put(bytes, { ...chunks, name: 'long' })
    const short = await owner.put(bytes.subarray(0, -5), chunks)
    expect(await codeOf(other.delete(long.id))).toBe('UNAUTHORIZED')
    await owner.delete(short.id)
    await net.settle()
    expect(await codeOf(other.status(short.id))).toBe('NOT_FOUND')
    expect(digest(await other.getBytes(long.id))).toBe(digest(bytes))
    expect(await collect(net.at(0).running.files.list())).toMatchObject([
      { ...long, class: 'chunks', name: 'long' },
    ])

    const { id } = await other.put('both', { ...chunks, name: 'first', contentType: 'text/plain' })
    await owner.put('both', { ...chunks, name: 'second', epochs: 2 })
    const storage = new ChunkClass(new ChunkClient(net.at(0).running))
    const attributes = async () => (await storage.open(parseId(id))).attributes
    expect([await attributes(), (await owner.status(id)).endEpoch]).toEqual([
      { name: 'second', contentType: '' },
      2,
    ])
    await Promise.all([owner.delete(id), owner.delete(long.id)])
    await net.settle()
    expect(Buffer.from(await owner.getBytes(id)).toString()).toBe('both')
    expect(await attributes()).toEqual({ name: 'first', contentType: 'text/plain' })
    await other.delete(id)
    await net.settle()
    expect(await pairsOn(net, 0)).toEqual([])
  })

  test('a file expires unless it is extended', async () => {
    const net = await startDevnet({ peers: 1 })
    const [peer] = net.peers
    const [brief, kept] = await Promise.all(
      ['brief', 'kept'].map((text) => peer.put(text, { ...chunks, epochs: 1 })),
    )
    expect(await peer.extend(kept.id, 1)).toMatchObject({ endEpoch: 2 })
    await net.nextEpoch()
    await net.settle()
    expect([await codeOf(peer.getBytes(brief.id)), await codeOf(peer.extend(brief.id, 1))]).toEqual([
      'EXPIRED',
      'EXPIRED',
    ])
    expect(await peer.status(kept.id)).toMatchObject({ endEpoch: 2, pieces: { held: 1, wanted: 1 } })
    expect(await pairsOn(net, 0)).toHaveLength(1)
    await peer.put('brief', chunks)
    expect(Buffer.from(await peer.getBytes(brief.id)).toString()).toBe('brief')
  })

  test('a lease pays for one page on the ledger, and every other page is charged by the epoch', async () => {
    const { running } = (await startDevnet({ peers: 1 })).at(0)
    const terms = { root: seededBytes(32), count: 1, endEpoch: 10 }
    await running.ledger.submit(buyLease, terms)
    const lease = leaseIdOf(running.signer.publicKey, terms)
    async function costOf(letter, endEpoch, leases = [lease]) {
      const before = creditsOf(running)
      const record = { size: 1, endEpoch, name: '', contentType: '', pages: 1 }
      await running.ledger.submit(publishPage, { file: letter.repeat(50), page: 0, leases, record })
      return before - creditsOf(running)
    }
    expect([
      await costOf('a', 10),
      await costOf('a', 10),
      await costOf('b', 1),
      await costOf('b', 10),
    ]).toEqual([0, 0, 1, 9])
    expect(await codeOf(costOf('c', 1, [lease, lease]))).toBe('INVALID_INPUT')
  })

  test('a round that reaches no neighbour counts as failed', async () => {
    const net = await startDevnet({ peers: 2, committee: 1 })
    await net.peers[0].put('alone', chunks)
    await net.stopPeer(1)
    expect((await net.at(0).running.settle()).failed).toBe(1)
  })

  test('a put says so when the holders are full', async () => {
    const net = await startDevnet({ peers: 1 })
    await net.addPeer({ capacity: 10 * KiB })
    expect(await codeOf(net.peers[0].put(seededBytes(50 * KiB), chunks))).toBe('NO_SPACE')
  })
})

test('left to themselves, holders catch up, mend and collect, and one that missed nothing reads nothing', async () => {
  const net = await startDevnet({ peers: 5, committee: 1 })
  const doomed = await net.peers[0].put('doomed', chunks)
  await net.stopPeer(4)
  const { id } = await net.peers[0].put(seededBytes(40 * KiB), chunks)
  await vi.waitFor(async () => expect((await net.peers[0].status(id)).pieces.held).toBe(4))
  const pairs = await allPairs(net)
  await net.stopPeer(2)
  await net.startPeer(2)
  const reads = vi.spyOn(net.at(2).running.pieces, 'get')
  // It serves nobody, so that any read would be its own.
  const refuse = () => Promise.reject(new HoldfastError('BUSY', 'Ask another'))
  meddle(net, [2], { incoming: [on(newProof, refuse), on(readChunks, refuse)] })
  await net.startPeer(4)
  await net.damage(3, { fraction: 1 })
  await net.peers[3].getBytes(id)
  await net.peers[0].delete(doomed.id)
  await vi.waitFor(
    async () => {
      for (const index of [0, 1, 2, 3, 4])
        expect(net.at(index).running.pieces.usage.count).toBe(pairs.length - 1)
      for (const index of [3, 4]) expect(await pairsOn(net, index)).toEqual(await pairsOn(net, 0))
    },
    { timeout: 60_000, interval: 250 },
  )
  expect(reads).not.toHaveBeenCalled()
})
