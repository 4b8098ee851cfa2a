import { expect, it } from 'vitest'
import { MiB } from '../../src/base/bytes.ts'
import { deferred } from '../../src/base/deferred.ts'
import { range } from '../../src/base/lists.ts'
import { abortable } from '../../src/base/signals.ts'
import { readMetadata, transferPair } from '../../src/blobs/protocol.ts'
import { on } from '../../src/devnet/faults/fault.ts'
import { joinAsClient, startDevnet } from '../support/devnet.js'
import { expectReadable, heldOf, putFresh } from './support.js'

const committeeOf = (peer) =>
  peer
    .info()
    .committee.map(({ id }) => id)
    .sort()

it('the whole committee is replaced under continuous writes and reads, and nothing fails', async () => {
  const net = await startDevnet({ peers: 7, shards: 7, challengeMs: 2000 })
  const client = await joinAsClient(net)
  const first = [await putFresh(client, 2 * MiB), await putFresh(client, 10)]
  const files = [...first]
  let busy = true
  const load = Promise.all(
    [
      async () => files.push(await putFresh(client, 30_000)),
      (turn) =>
        Promise.all([putFresh(client, 1), expectReadable(client, first[1], files[turn % files.length])]),
    ].map(async (operation) => {
      for (let turn = 0; busy; turn++) await operation(turn)
    }),
  )

  const replace = async () => {
    for (const [round, leaving] of [[0, 1], [2, 3], [4, 5], [6]].entries()) {
      for (const founder of leaving)
        await Promise.all([net.addPeer({ stake: 1000 }), net.peers[founder].unstake(1000)])
      // In one round the old holders are gone already, so their shards must be recovered.
      if (round === 1) await Promise.all(leaving.map((founder) => net.stopPeer(founder)))
      await net.nextEpoch()
      await Promise.all(leaving.map((founder) => net.stopPeer(founder)))
    }
  }
  await Promise.all([load, replace().finally(() => (busy = false))])

  expect(committeeOf(net.peers[7])).toEqual(
    net.peers
      .slice(7)
      .map(({ id }) => id)
      .sort(),
  )
  expect(net.peers.slice(7).map((peer) => peer.info().credits.stake)).toEqual(Array(7).fill(1000))
  expect(files.length).toBeGreaterThan(5)
  await expectReadable(await joinAsClient(net), ...files)
}, 300_000)

it('a handover waits for its new members, who resume after a restart, while old holders keep what is on its way', async () => {
  const net = await startDevnet({ peers: 4, shards: 4 })
  const files = await Promise.all(range(6).map(() => putFresh(net.peers[2], 50_000)))
  await net.settle()
  const newcomers = []
  const stuck = deferred()
  for (const founder of [0, 1]) {
    const newcomer = net.at(await net.addPeer({ stake: 1000 }))
    await net.peers[founder].unstake(1000)
    const holdUp = (request, next, { signal }) => {
      if (files.slice(0, 3).some(({ id }) => id === Buffer.from(request.blobId).toString('base64url')))
        return next(request)
      stuck.resolve()
      return abortable(deferred().promise, signal)
    }
    newcomer.conduct.extra = { outgoing: [on(readMetadata, holdUp)] }
    newcomers.push(newcomer)
  }
  for (const { running } of net.inhabitants) running.ledger.membership.hurry()
  await stuck.promise
  await expect
    .poll(() => newcomers.map(({ peer }) => peer.info().storage.pieces), { timeout: 30_000 })
    .toEqual([3, 3])

  await Promise.all([0, 1].map((founder) => net.at(founder).running.settle()))
  expect([0, 1].map((founder) => net.peers[founder].info())).toMatchObject(
    Array(2).fill({ epoch: { phase: 'handover' }, storage: { pieces: 6 } }),
  )
  const written = await putFresh(net.peers[2], 50_000)
  await expectReadable(net.peers[3], written, ...files)

  let transfers = 0
  // One newcomer completes a quorum, and the end of the handover would cancel the other's transfers.
  const allFetched = deferred()
  const together = async (request, next) => {
    const pair = await next(request)
    if (++transfers === 6) allFetched.resolve()
    await allFetched.promise
    return pair
  }
  for (const { index, conduct } of newcomers) {
    await net.stopPeer(index)
    conduct.extra = { outgoing: [on(transferPair, together)] }
    await net.startPeer(index)
  }
  await expect.poll(() => net.peers[2].info().epoch.phase, { timeout: 30_000 }).toBe('open')
  await net.settle()
  expect(transfers).toBe(6)
  expect([0, 1].map((founder) => net.peers[founder].info().storage.bytes)).toEqual([0, 0])
  for (const file of files) expect(await heldOf(net.peers[2], file)).toBe(4)
})
