import { expect, it } from 'vitest'
import { deferred } from '../../src/base/deferred.ts'
import { range } from '../../src/base/lists.ts'
import { sleep } from '../../src/base/signals.ts'
import { sampleSize } from '../../src/blobs/ledger/challenges.ts'
import { census } from '../../src/blobs/ledger/records.ts'
import { askConfirmation, proveSymbols, readSliver, recoverSymbols } from '../../src/blobs/protocol.ts'
import { on } from '../../src/devnet/faults/fault.ts'
import { CURRENT } from '../../src/ledger/rules/committee.ts'
import { collect } from '../support/data.js'
import { startDevnet } from '../support/devnet.js'
import { expectReadable, putFresh } from './support.js'

const stakesOf = (net) => net.peers.map((peer) => peer.info().credits.stake)

async function networkWithBlobs(count, options) {
  const net = await startDevnet({ peers: 4, shards: 4, ...options })
  const files = await Promise.all(range(count).map(() => putFresh(net.peers[0], 20_000)))
  await net.nextEpoch()
  return { net, files }
}

it('a member that dropped a tenth fails, although it asks the others for it; a slow honest one passes and is paid', async () => {
  const { net } = await networkWithBlobs(20, {
    peers: 7,
    shards: 7,
    challengeMs: 6000,
    starterAllowance: 0,
    pricePerMib: 7,
  })
  const [cheat, slow] = [net.at(5), net.at(6)]
  const refusals = new Set()
  let fetching
  const dropTenth = async () => {
    const keys = await collect(cheat.running.pieces.keys({ prefix: 'blobs/' }))
    for (const key of keys.slice(0, 2)) await cheat.running.pieces.delete(key)
  }
  cheat.conduct.extra = {
    incoming: [
      on(proveSymbols, async (request, next) => {
        await (fetching ??= dropTenth().then(() => cheat.running.settle()))
        return next(request)
      }),
    ],
    outgoing: [
      on(recoverSymbols, (request, next) =>
        next(request).catch((error) => {
          refusals.add(error.code)
          throw error
        }),
      ),
    ],
  }
  slow.conduct.extra = {
    incoming: [
      on(proveSymbols, (request, next, { signal }) => sleep(1000, signal).then(() => next(request))),
    ],
  }
  const balances = net.peers.map((peer) => peer.info().credits.balance)

  await net.nextEpoch()
  expect([...refusals]).toEqual(['BUSY'])
  expect(stakesOf(net)).toEqual([1000, 1000, 1000, 1000, 1000, 900, 1000])
  expect(net.peers.map((peer, at) => peer.info().credits.balance - balances[at])).toEqual([
    20, 20, 20, 20, 20, 0, 20,
  ])
})

it.each(['forget', 'freeload', 'corrupt'])(
  'a member that behaves as "%s" fails a sampled challenge',
  async (behaviour) => {
    const { net } = await networkWithBlobs(40, { challengeSample: 20, challengeMs: 1500 })
    await net.misbehave(3, behaviour)
    await net.nextEpoch()
    expect(stakesOf(net)).toEqual([1000, 1000, 1000, 900])
  },
)

it('a read that meets a challenge waits for it, while blobs outside it are served', async () => {
  const { net, files } = await networkWithBlobs(1, { challengeMs: 20_000 })
  const fresh = await putFresh(net.peers[0], 100)
  const [begun, release, refused] = [deferred(), deferred(), deferred()]
  for (const { conduct } of net.inhabitants) {
    conduct.extra = {
      incoming: [
        on(askConfirmation, (request, next) => (begun.resolve(), release.promise.then(() => next(request)))),
      ],
      outgoing: [
        on(readSliver, (request, next) =>
          next(request).catch((error) => (refused.resolve(error), Promise.reject(error))),
        ),
      ],
    }
  }
  const epoch = net.nextEpoch()
  await begun.promise
  await expect.poll(() => net.peers.every((peer) => peer.info().epoch.phase === 'challenge')).toBe(true)
  await expectReadable(net.peers[1], fresh)
  const reading = expectReadable(net.peers[1], ...files)
  expect(await refused.promise).toMatchObject({ code: 'BUSY' })
  release.resolve()
  await Promise.all([reading, epoch])
})

it('reads go on when the chain halts in a challenge', async () => {
  const { net, files } = await networkWithBlobs(1, { challengeMs: 400 })
  for (const { conduct, running } of net.inhabitants) {
    conduct.extra = {
      incoming: [on(askConfirmation, (_request, _next, { signal }) => sleep(60_000, signal))],
    }
    running.ledger.membership.hurry()
  }
  await expect
    .poll(() => net.peers.every((peer) => peer.info().epoch.phase === 'challenge'), {
      timeout: 30_000,
      interval: 10,
    })
    .toBe(true)
  await Promise.all([net.stopPeer(2), net.stopPeer(3)])
  await expectReadable(net.peers[0], ...files)
  expect(net.peers[0].info().epoch.phase).toBe('challenge')
})

it('members that cannot read a reported blob either enlarge the next sample', async () => {
  const { net, files } = await networkWithBlobs(1)
  const { ledger } = net.at(0).running
  const withholding = on(readSliver, async (request, next) => ({
    ...(await next(request)),
    sliver: new Uint8Array(0),
  }))
  for (const { conduct } of net.inhabitants) conduct.extra = { incoming: [withholding] }
  await expect(net.peers[0].getBytes(files[0].id)).rejects.toMatchObject({ code: 'UNAVAILABLE' })
  await expect
    .poll(() => census.get(ledger.state, CURRENT).complainers?.members.length, { timeout: 30_000 })
    .toBeGreaterThan(1)
  await net.nextEpoch()
  expect(sampleSize(ledger.state, ledger.genesis)).toBe(2 * ledger.genesis.challengeSample)
})
