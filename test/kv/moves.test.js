import { expect, onTestFinished, test, vi } from 'vitest'
import { KiB } from '../../src/base/bytes.ts'
import { systemClock } from '../../src/base/clock.ts'
import { deferred } from '../../src/base/deferred.ts'
import { HoldfastError } from '../../src/base/errors.ts'
import { range } from '../../src/base/lists.ts'
import { sleep } from '../../src/base/signals.ts'
import { on } from '../../src/devnet/faults/fault.ts'
import { collect as collectRound, list, store } from '../../src/kv/protocol.ts'
import { collect, digest, seededBytes } from '../support/data.js'
import { joinAsClient, startDevnet } from '../support/devnet.js'
import { History, violationIn } from './linearizability.js'
import { exercise, fragmentsAt, linkOf, serversOf, textOf } from './support.js'

const PATIENCE = { timeout: 60_000, interval: 100 }
const unavailable = expect.objectContaining({ code: 'UNAVAILABLE' })
const statesOf = async (bucket) => (await bucket.status()).servers.map(({ state }) => state)

/** Keeps the handles busy until `work` is done. */
async function whileExercising(history, handles, work, options) {
  let isDone = false
  const exercising = async () => {
    while (!isDone) await Promise.all([exercise(history, handles, 5, options), sleep(50)])
  }
  await Promise.all([work().finally(() => (isDone = true)), exercising()])
}

test('a writer moves the bucket by itself when members leave, and histories stay linearizable', async () => {
  const net = await startDevnet({ peers: 4, shards: 4, challengeMs: 500 })
  const [writer, reader] = [await joinAsClient(net), await joinAsClient(net)]
  const bucket = await writer.kv.create()
  const brief = await writer.kv.create({ epochs: 1 })
  await brief.put('k', 'v')
  await bucket.put('large', seededBytes(700 * KiB))
  const handles = [bucket, await reader.kv.open(bucket.writeToken), await reader.kv.open(bucket.readToken)]
  const newcomers = [await net.addPeer({ stake: 1000 }), await net.addPeer({ stake: 1000 })]
  for (const index of [0, 1]) await net.peers[index].unstake(1000)

  const history = new History()
  await whileExercising(history, handles, async () => {
    await net.nextEpoch()
    await expect
      .poll(() => serversOf(net, net.at(2).running, bucket).sort(), PATIENCE)
      .toEqual([2, 3, ...newcomers])
  })
  await expect.poll(() => fragmentsAt(net, 0), PATIENCE).toEqual([])
  await expect(brief.get('k')).rejects.toMatchObject({ code: 'EXPIRED' })

  for (const index of [0, 1, 2]) await net.stopPeer(index)
  await exercise(history, handles, 6)
  expect(digest(await handles[2].get('large'))).toBe(digest(seededBytes(700 * KiB)))
  expect(violationIn(history.operations)).toBeUndefined()
})

test('another writer finishes a move whose writer died, and every server can restart', async () => {
  const net = await startDevnet({ peers: 5, committee: 4, shards: 4 })
  const client = await joinAsClient(net)
  const doomed = await net.peers[4].kv.create()
  const handles = [await client.kv.open(doomed.writeToken), await client.kv.open(doomed.readToken)]
  const history = new History()
  await exercise(history, [doomed, ...handles], 6)

  // The mover lists the keys twice, and dies once the second listing has sealed the servers.
  let listings = 0
  const sealed = deferred()
  net.at(4).conduct.extra.outgoing = [
    on(list, async (request, next, { signal }) => {
      const isSealing = ++listings > 4
      const listing = await next(request)
      if (!isSealing) return listing
      sealed.resolve()
      return sleep(60_000, signal)
    }),
  ]
  await whileExercising(history, handles, async () => {
    const moving = doomed.move().catch((error) => error.code)
    await sealed.promise
    await net.stopPeer(4)
    expect(await moving).toBe('ABORTED')
    await expect.poll(async () => (await handles[1].status()).moves, PATIENCE).toBe(1)
  })
  await exercise(history, handles, 6)

  const restartAll = async () => {
    await Promise.all(range(4).map((index) => net.stopPeer(index)))
    for (const index of range(4)) await net.startPeer(index)
  }
  await whileExercising(history, handles, restartAll, { mayFail: true })
  await exercise(history, handles, 6)
  expect(violationIn(history.operations)).toBeUndefined()
})

test('lost data is never called empty or old, and a writer restores it', async () => {
  const net = await startDevnet({ peers: 5, committee: 4, shards: 4 })
  const bucket = await net.peers[4].kv.create()
  const reader = await (await joinAsClient(net)).kv.open(bucket.readToken)
  await bucket.put('k', 'old')
  await net.stopPeer(0)
  await bucket.put('k', 'new')
  await net.stopPeer(4)
  await net.startPeer(0)

  // Server 0 has only the old value, and server 1 has lost everything.
  await net.wipePeer(1)
  const link = linkOf(net.at(2).running, bucket.readToken)
  const wiped = serversOf(net, link.context, bucket).indexOf(1)
  const servers = link.servers(link.record.generation, link.context.tasks.signal)
  const register = link.cipher.registerOf('k')
  await expect(servers.call(wiped, collectRound, { register })).rejects.toMatchObject({ code: 'NOT_FOUND' })
  await net.stopPeer(2)
  await expect(reader.get('k')).rejects.toEqual(unavailable)
  await expect(reader.get('never written')).rejects.toEqual(unavailable)
  await expect(collect(reader.keys())).rejects.toEqual(unavailable)
  await net.startPeer(2)
  expect(await textOf(reader, 'k')).toBe('new')

  // Nobody opens the bucket: the peer remembers that it is a writer.
  await net.startPeer(4)
  await expect.poll(() => statesOf(reader), PATIENCE).toEqual(Array(4).fill('sound'))
  for (const pair of [
    [0, 1],
    [2, 3],
  ]) {
    await net.settle()
    for (const index of pair) expect(await net.damage(index, { fraction: 1 })).toBeGreaterThan(0)
    expect(await textOf(reader, 'k')).toBe('new')
  }

  // With one key beyond repair the move fails before it seals, so the key can be written again.
  await net.damage(0, { fraction: 1 })
  await net.settle()
  await expect(reader.get('k')).rejects.toEqual(unavailable)
  const writer = await net.peers[4].kv.open(bucket.writeToken)
  await writer.put('k', 'anew')
  await net.settle()
  expect(await statesOf(writer)).toEqual(Array(4).fill('sound'))
  expect(await textOf(reader, 'k')).toBe('anew')

  await Promise.all([net.stopPeer(0), net.stopPeer(1)])
  await expect(writer.put('k', 'unsaved')).rejects.toEqual(unavailable)
})

test('a round that finds a damaged seat reports it, so that another follows for the writer', async () => {
  const net = await startDevnet({ peers: 5, committee: 4, shards: 4 })
  const bucket = await net.peers[4].kv.create()
  await bucket.put('k', 'v')
  await expect.poll(() => fragmentsAt(net, 0), PATIENCE).toHaveLength(1)
  await net.stopPeer(4)
  await net.damage(0, { fraction: 1 })
  expect((await net.at(0).running.settle()).failed).toBe(1)
  expect((await net.at(0).running.settle()).failed).toBe(0)
})

test('ten servers outvote three liars, through a move too', async () => {
  const net = await startDevnet()
  const bucket = await net.peers[9].kv.create()
  const handles = [
    bucket,
    await net.peers[8].kv.open(bucket.writeToken),
    await net.peers[7].kv.open(bucket.readToken),
  ]
  const history = new History()
  await exercise(history, handles, 2)
  for (const [index, behaviour] of ['corrupt', 'stale', 'forget'].entries())
    await net.misbehave(index, behaviour)
  await whileExercising(history, handles, () => bucket.move())
  await exercise(history, handles, 5)
  expect(await bucket.status()).toMatchObject({ faults: 3, moves: 1 })
  expect(violationIn(history.operations)).toBeUndefined()
})

test('a move avoids members that were full, and replaces one that stays away', async () => {
  const net = await startDevnet({ peers: 7, committee: 6, shards: 6 })
  const { running, peer } = net.at(6)
  const bucket = await peer.kv.create()
  await bucket.put('k', 'v')
  const [first, second, third] = serversOf(net, running, bucket)
  const full = on(store, () => Promise.reject(new HoldfastError('NO_SPACE', 'Full')))
  for (const index of [first, second]) net.at(index).conduct.extra.incoming = [full]
  await expect(bucket.move()).rejects.toMatchObject({ code: 'NO_SPACE' })
  expect(await textOf(bucket, 'k')).toBe('v')
  await bucket.move()
  expect(serversOf(net, running, bucket).filter((index) => index === first || index === second)).toEqual([])

  for (const index of [first, second]) net.at(index).conduct.extra = {}
  await net.stopPeer(third)
  await running.settle()
  expect(serversOf(net, running, bucket)).toContain(third)
  const later = vi.spyOn(systemClock, 'now').mockImplementation(() => Date.now() + 16 * 60_000)
  onTestFinished(() => later.mockRestore())
  await running.settle()
  expect(serversOf(net, running, bucket)).not.toContain(third)
  expect(await textOf(bucket, 'k')).toBe('v')
})

test('a committee of one serves a bucket, which moves to four servers when there are four', async () => {
  const net = await startDevnet({ peers: 1, shards: 4, challengeMs: 500 })
  const bucket = await net.peers[0].kv.create()
  await bucket.put('k', 'v')
  expect(await bucket.status()).toMatchObject({ faults: 0, moves: 0 })
  for (let added = 0; added < 3; added++) await net.addPeer({ stake: 1000 })
  await net.nextEpoch()
  await net.settle()
  expect(await bucket.status()).toMatchObject({ faults: 1, moves: 1 })
  expect(await textOf(bucket, 'k')).toBe('v')
})
