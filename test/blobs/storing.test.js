import { describe, expect, it } from 'vitest'
import { MiB } from '../../src/base/bytes.ts'
import { range } from '../../src/base/lists.ts'
import { readSliver, storePairs } from '../../src/blobs/protocol.ts'
import { encodeBlob } from '../../src/coding/index.ts'
import { on } from '../../src/devnet/faults/fault.ts'
import { seededBytes } from '../support/data.js'
import { joinAsClient, leaderOf, othersThan, startDevnet } from '../support/devnet.js'
import { expectReadable, heldOf, putFresh } from './support.js'

describe('ten peers', () => {
  it.each(['silent', 'corrupt', 'stopped'])(
    'write and read without waiting for three that are %s, the leader among them',
    async (fault) => {
      const net = await startDevnet()
      const before = await putFresh(net.peers[0], 4 * MiB)
      const leader = leaderOf(net)
      const [writer, reader, ...rest] = othersThan(net, leader)
      const timedOut = []
      const noteTimeOut = (request, next) =>
        next(request).catch((error) => {
          if (error.code === 'TIMEOUT') timedOut.push(error)
          throw error
        })
      for (const index of [writer, reader])
        net.at(index).conduct.extra = { outgoing: [on(storePairs, noteTimeOut), on(readSliver, noteTimeOut)] }

      for (const index of [leader, ...rest.slice(0, 2)]) {
        await (fault === 'stopped' ? net.stopPeer(index) : net.misbehave(index, fault))
      }
      const after = [await putFresh(net.peers[writer], 4 * MiB), await putFresh(net.peers[writer], 10)]
      await expectReadable(net.peers[reader], before, ...after)
      expect(timedOut).toEqual([])
    },
  )

  it('with six stopped still read, and refuse a write with the counts; with seven, refuse a read', async () => {
    const net = await startDevnet()
    const client = await joinAsClient(net)
    const file = await putFresh(client, 4 * MiB)
    await expect.poll(() => heldOf(client, file), { timeout: 30_000 }).toBe(10)
    await Promise.all(range(6).map((index) => net.stopPeer(index)))

    await expectReadable(client, file)
    await expectReadable(await joinAsClient(net), file)
    expect((await client.status(file.id)).pieces).toEqual({ held: 4, wanted: 10, needed: 4 })
    await expect(client.put('more')).rejects.toMatchObject({
      code: 'UNAVAILABLE',
      message: expect.stringMatching(/4 of 10 shards.*7 are needed/),
    })
    await net.stopPeer(6)
    await expect(client.getBytes(file.id)).rejects.toMatchObject({
      code: 'UNAVAILABLE',
      message: expect.stringMatching(/3 of its 10 shards/),
    })
  })
})

it.each(['tcp', 'quic', 'memory'])(
  'a network of %s peers alone keeps files of every size',
  async (transport) => {
    const net = await startDevnet({ peers: 4, transport })
    const client = await joinAsClient(net)
    const segment = 1_834_952
    const files = await Promise.all(
      [0, 1, segment, segment + 1, 5 * MiB].map((size) => putFresh(client, size)),
    )
    await expectReadable(net.peers[1], ...files)

    expect(files[2].id).toBe((await encodeBlob(files[2].bytes, { shards: 10 })).id)
    expect(files.map(({ id }) => id.length)).toEqual([43, 43, 43, 47, 47])
    const addresses = [client, ...net.peers].flatMap(({ libp2p }) =>
      libp2p.getConnections().map(({ remoteAddr }) => String(remoteAddr)),
    )
    expect(addresses.filter((address) => !address.includes(transport))).toEqual([])
  },
)

it('a strict network serves readers secondary slivers only', async () => {
  const net = await startDevnet({ peers: 4, shards: 4, strictChallenges: true })
  const file = await putFresh(net.peers[0], 100_000)
  await net.misbehave(1, 'corrupt')
  await expectReadable(net.peers[0], file)
  const request = { blobId: Buffer.from(file.id, 'base64url'), shard: 0, axis: 'primary' }
  await expect(net.at(0).running.network.call(net.at(2).key, readSliver, request)).rejects.toMatchObject({
    code: 'UNAUTHORIZED',
  })
})

it('a member takes only true slivers of a registered blob, for its own shards', async () => {
  const net = await startDevnet({ peers: 4, shards: 4 })
  const { ledger, network } = net.at(0).running
  const member = net.at(1).key
  const [shard] = ledger.committee.shardsOf(member)
  const refusal = async (bytes, { epoch = 0, copies = 1, ...change } = {}) => {
    const { id, metadata, pairs } = await encodeBlob(bytes, { shards: 4 })
    const blob = { blobId: Buffer.from(id, 'base64url'), hashes: metadata.hashes }
    const outcomes = await Promise.allSettled(
      pairs.map((pair) => {
        const blobs = range(copies).map(() => ({ ...blob, pairs: [{ shard, ...pair }], ...change }))
        return network.call(member, storePairs, { epoch, height: ledger.height, blobs })
      }),
    )
    return outcomes
      .map(({ reason }) => reason?.code ?? 'taken')
      .sort()
      .join()
  }
  const { bytes } = await putFresh(net.peers[0], 1000)
  expect(await refusal(bytes)).toBe('INVALID_INPUT,INVALID_INPUT,INVALID_INPUT,taken')
  expect(await refusal(bytes, { hashes: new Uint8Array(256) })).not.toMatch(/taken/)
  expect(await refusal(bytes, { pairs: [{ shard: (shard + 1) % 4 }] })).not.toMatch(/taken/)
  expect(await refusal(bytes, { epoch: 1 })).toMatch(/^(WRONG_EPOCH,?){4}$/)
  expect(await refusal(bytes.subarray(1))).toMatch(/^(NOT_FOUND,?){4}$/)
  expect(await refusal(bytes, { copies: 0 })).toMatch(/^(INVALID_INPUT,?){4}$/)
  // Each would cost the member a read of its pair.
  const large = await putFresh(net.peers[0], 390_000)
  expect(await refusal(large.bytes, { copies: 2, pairs: [] })).toMatch(/^(taken,?){4}$/)
  expect(await refusal(large.bytes, { copies: 3, pairs: [] })).toMatch(/^(INVALID_INPUT,?){4}$/)
})

it('small blobs that are written at once share their requests, and one that is cancelled or deleted spoils no other', async () => {
  const net = await startDevnet({ peers: 4, shards: 4 })
  const [writer] = net.peers
  const shipments = []
  const cancel = new AbortController()
  const doomed = seededBytes(100, 'doomed')
  const { id } = await writer.put(doomed)
  const kept = await Promise.all(range(3).map(() => putFresh(writer, 100)))
  let deleting
  net.at(0).conduct.extra = {
    outgoing: [
      on(storePairs, async (request, next) => {
        shipments.push(request.blobs.length)
        cancel.abort()
        await (deleting ??= writer.delete(id))
        return next(request)
      }),
    ],
  }
  const cancelled = putFresh(writer, 100, { signal: cancel.signal }).catch(({ code }) => code)
  const again = [doomed, ...kept.map(({ bytes }) => bytes)].map(async (bytes) => ({
    ...(await writer.put(bytes)),
    bytes,
  }))
  const files = await Promise.all([...again, ...range(200).map(() => putFresh(writer, 100))])

  expect(await cancelled).toBe('ABORTED')
  expect(shipments).toContain(4)
  expect(Math.max(...shipments)).toBe(128)
  await expectReadable(net.peers[1], ...files)
})
