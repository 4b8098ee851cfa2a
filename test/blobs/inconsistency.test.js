import { expect, it } from 'vitest'
import { concat, toBase64Url } from '../../src/base/bytes.ts'
import { HoldfastError } from '../../src/base/errors.ts'
import { range } from '../../src/base/lists.ts'
import { BlobWriter } from '../../src/blobs/client/writer.ts'
import { checkInconsistency } from '../../src/blobs/inconsistency.ts'
import { readEvidence, readSliver, reportInconsistency } from '../../src/blobs/protocol.ts'
import { pairOfShard } from '../../src/coding/geometry.ts'
import { encodeBlob } from '../../src/coding/index.ts'
import { metadataOf } from '../../src/coding/metadata.ts'
import { crossingSymbols, pairHashes } from '../../src/coding/slivers.ts'
import { flipped, on } from '../../src/devnet/faults/fault.ts'
import { paymentUntil } from '../../src/upload/parts.ts'
import { collect, seededBytes } from '../support/data.js'
import { startDevnet } from '../support/devnet.js'
import { expectReadable, putFresh } from './support.js'

const shards = 4

async function convictedBy(proof) {
  await checkInconsistency(shards, proof)
  return metadataOf({ shards, size: proof.size }, proof.hashes).id
}

/** Every sliver matches its root, but the last pair belongs to no blob that the others give. */
async function encodeBadly(bytes) {
  const { pairs, metadata: shape } = await encodeBlob(bytes, { shards })
  pairs[3] = { primary: flipped(pairs[3].primary), secondary: flipped(pairs[3].secondary) }
  return {
    pairs,
    metadata: metadataOf(shape, concat(await Promise.all(pairs.map((pair) => pairHashes(shape, pair))))),
  }
}

it('every reader of a badly encoded blob gets INCONSISTENT, and members prove it, attest and delete it', async () => {
  const net = await startDevnet({ peers: 4, shards })
  const { running } = net.at(0)
  const blobId = await new BlobWriter(running).writeEncoded(
    await encodeBadly(seededBytes(90_000)),
    paymentUntil(9),
    running.tasks.signal,
  )
  const id = toBase64Url(blobId)
  await expect.poll(async () => (await net.peers[0].status(id)).pieces.held).toBe(4)

  // Reporting would have the first reader's proof decide for all the others.
  const found = new Set()
  const keepProof = async (proof) => (found.add(proof), null)
  for (const drawn of range(4).flatMap((second) => range(second).map((first) => [first, second]))) {
    const onlyDrawn = (request, next) =>
      drawn.includes(request.shard)
        ? next(request)
        : Promise.reject(new HoldfastError('NOT_FOUND', 'not drawn'))
    net.at(1).conduct.extra = { outgoing: [on(readSliver, onlyDrawn), on(reportInconsistency, keepProof)] }
    await expect(net.peers[1].getBytes(id), `shards ${drawn}`).rejects.toMatchObject({ code: 'INCONSISTENT' })
  }

  expect(await Promise.all([...found].map(convictedBy))).toEqual(Array(6).fill(id))

  net.at(1).conduct.extra = {}
  const holder = net.inhabitants.find(({ key }) =>
    running.ledger.committee.shardsOf(key).some((shard) => pairOfShard(blobId, shard, shards) === 3),
  )
  await net.wipePeer(holder.index)
  for (const peer of net.peers) {
    await expect
      .poll(() => peer.status(id).catch(({ message }) => message), { timeout: 30_000 })
      .toMatch(/block \d+ of the ledger/)
  }
  const proofs = await Promise.allSettled(
    net.inhabitants.map(({ key }) => net.at(1).running.network.call(key, readEvidence, blobId)),
  )
  expect(await convictedBy(proofs.find(({ value }) => value).value)).toBe(id)

  await net.settle()
  for (const { running } of net.inhabitants) {
    expect(
      (await collect(running.pieces.keys({ prefix: `blobs/${id}` }))).filter(
        (key) => !key.endsWith('evidence'),
      ),
    ).toEqual([])
  }
  await net.nextEpoch()
  await net.nextEpoch()
  expect(net.peers.map((peer) => peer.info().credits.stake)).toEqual([1000, 1000, 1000, 1000])
})

it("the first reader's proof condemns a blob that no member had to recover", async () => {
  const net = await startDevnet({ peers: 4, shards })
  const { running } = net.at(0)
  const id = toBase64Url(
    await new BlobWriter(running).writeEncoded(
      await encodeBadly(seededBytes(500)),
      paymentUntil(9),
      running.tasks.signal,
    ),
  )
  await expect(net.peers[1].getBytes(id)).rejects.toMatchObject({ code: 'INCONSISTENT' })
  await expect
    .poll(() => net.peers[2].status(id).catch(({ message }) => message), { timeout: 30_000 })
    .toMatch(/block \d+ of the ledger/)
})

it('a false proof is refused', async () => {
  const net = await startDevnet({ peers: 4, shards })
  const file = await putFresh(net.peers[0], 90_000)
  const { metadata, pairs } = await encodeBlob(file.bytes, { shards })
  const witnessOf = async (pair) => ({
    pair,
    ...(await crossingSymbols(metadata, 'primary', pairs[pair].primary, [3]))[0],
  })
  const [first, second] = await Promise.all([0, 1].map(witnessOf))
  const proof = {
    size: metadata.size,
    hashes: metadata.hashes,
    axis: 'secondary',
    pair: 3,
    witnesses: [first, second],
  }
  for (const [change, reason] of [
    [{}, /no inconsistency/],
    [{ witnesses: [first, { ...second, data: flipped(second.data) }] }, /not the writer's/],
    [{ witnesses: [first, { ...second, pair: 2 }] }, /not the writer's/],
    [{ witnesses: [first, first] }, /needs 2 symbols/],
    [{ pair: 2 }, /not the writer's/],
    [{ pair: 4 }, /needs 2 symbols/],
  ]) {
    for (const { key } of net.inhabitants) {
      await expect(
        net.at(0).running.network.call(key, reportInconsistency, { ...proof, ...change }),
      ).rejects.toThrow(reason)
    }
  }
  await expectReadable(net.peers[1], file)
})
