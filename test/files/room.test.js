import { describe, expect, test } from 'vitest'
import { largestArchive } from '../../src/archive/client/room.ts'
import { MiB } from '../../src/base/bytes.ts'
import { HoldfastError } from '../../src/base/errors.ts'
import { askRoom } from '../../src/upload/protocol.ts'
import { seededBytes } from '../support/data.js'
import { joinAsClient, startDevnet } from '../support/devnet.js'
import { creditsOf } from './support.js'

const NO_SPACE = { code: 'NO_SPACE' }
const start = () => startDevnet({ peers: 4, shards: 4, transport: 'memory' })
const limit = (net, bytes) =>
  Promise.all(net.peers.map((_peer, index) => net.at(index).running.pieces.quota.setCapacity(bytes)))

function answerRoom(net, index, answer) {
  const intercept = async (method, request, _exchange, next) =>
    method === askRoom ? answer() : next(request)
  net.at(index).conduct.extra = { incoming: [intercept] }
}

describe.each(['blob', 'chunks', 'archive'])('in the class %s', (className) => {
  const options = { class: className }

  test('a put that cannot fit spends nothing, and a file that is stored needs no room again', async () => {
    const net = await start()
    const client = await joinAsClient(net)
    await limit(net, 8 * MiB)
    const stored = seededBytes(300_000, className)
    const { id } = await client.put(stored, options)
    const credits = creditsOf(client)
    await expect(client.put(seededBytes(12 * MiB), options)).rejects.toMatchObject(NO_SPACE)

    await limit(net, 0)
    await expect(client.put('small', options)).rejects.toMatchObject(NO_SPACE)
    expect(creditsOf(client)).toBe(credits)
    expect(await client.put(stored, options)).toMatchObject({ id })
  })

  test('neither a liar nor peers of release 0.1.0 can stop a put', async () => {
    const net = await start()
    answerRoom(net, 0, () => ({ inFiles: 0, inIndex: 0 }))
    for (const index of [1, 2])
      answerRoom(net, index, () => Promise.reject(new HoldfastError('UNAVAILABLE', 'No such protocol')))
    expect(await (await joinAsClient(net)).put(seededBytes(300_000), options)).toMatchObject({
      size: 300_000,
    })
  })
})

test('a small put asks nobody, and larger ones ask once while there is ample room', async () => {
  const client = await joinAsClient(await start())
  const asked = () => client.traffic().room?.sent ?? 0
  await client.put('small')
  expect(asked()).toBe(0)
  await client.put(seededBytes(300_000, 'first'))
  const once = asked()
  await client.put(seededBytes(300_000, 'second'))
  expect([once > 0, asked()]).toEqual([true, once])
})

test('a bucket or a log of a size that no server could hold is not sold', async () => {
  const net = await start()
  const [peer] = net.peers
  await limit(net, 8 * MiB)
  const bucket = await peer.kv.create({ size: MiB })
  const credits = creditsOf(peer)
  await expect(peer.kv.create({ size: 64 * MiB })).rejects.toMatchObject(NO_SPACE)
  await expect(bucket.extend(0, { size: 64 * MiB })).rejects.toMatchObject(NO_SPACE)
  await expect(peer.logs.create({ schema: {}, size: 64 * MiB })).rejects.toMatchObject(NO_SPACE)
  expect(creditsOf(peer)).toBe(credits)
})

test('an archive fits until too few peers have room for a group', () => {
  const redundancy = { needed: 2, wanted: 5 }
  expect(largestArchive([100, 100, 100, 100, 100], redundancy)).toBe(160)
  expect(largestArchive(Array(10).fill(100), redundancy)).toBe(320)
  expect(largestArchive([0, 0, 0, Infinity, Infinity], redundancy)).toBe(0)
  expect(largestArchive([0, 0, Infinity, Infinity, Infinity], redundancy)).toBe(Infinity)
})
