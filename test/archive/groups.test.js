import { describe, expect, onTestFinished, test, vi } from 'vitest'
import { leaseIdOf, rootOfSeals, sealsOf } from '../../src/archive/groups.ts'
import {
  askClaims,
  CLAIMS_PURPOSE,
  claimsMessage,
  fetchFragment,
  mintFragment,
  requestRepair,
  storeFragment,
} from '../../src/archive/protocol.ts'
import { buyLease } from '../../src/archive/ledger/module.ts'
import { proveSelection } from '../../src/archive/selection.ts'
import { shapeFor } from '../../src/archive/shape.ts'
import { digestOf } from '../../src/archive/witnesses.ts'
import { concat, MiB } from '../../src/base/bytes.ts'
import { HoldfastError } from '../../src/base/errors.ts'
import { range, sum } from '../../src/base/lists.ts'
import { altering, flipped, on } from '../../src/devnet/faults/fault.ts'
import { Claims, FragmentHeader } from '../../src/generated/archive.ts'
import { deregister } from '../../src/ledger/rules/registry.ts'
import { digest, seededBytes } from '../support/data.js'
import { startDevnet } from '../support/devnet.js'
import {
  expectOnlyTruth,
  fragmentKeys,
  holdersByGroup,
  keeperOf,
  nameOf,
  running,
  watchRequests,
} from './support.js'

const failsWith = (promise, code) => expect(promise).rejects.toMatchObject({ code })
const sizesOf = async (net) => [...(await holdersByGroup(net)).values()].map(({ length }) => length)

function resigned(signer, request, answer, changes) {
  const claims = Claims.encode({ ...Claims.decode(answer.claims), ...changes })
  return { claims, signature: signer.sign(CLAIMS_PURPOSE, claimsMessage(request, claims)) }
}

async function archived(options, length = 50_000) {
  const net = await startDevnet({ transport: 'memory', committee: 1, seed: 5, ...options })
  const bytes = seededBytes(length)
  const { id } = await net.peers[0].put(bytes, { class: 'archive' })
  return { net, bytes, id, held: async () => (await net.peers[0].status(id)).pieces.held }
}

describe('a group', () => {
  test('refuses false proofs, unselected peers, false stamps and strangers', async () => {
    const { net, id, held } = await archived({ peers: 8 })
    const [[key, holders]] = await holdersByGroup(net)
    const [header, data] = await net.at(holders[0]).running.pieces.getAll(key)
    const { seals, witnesses } = FragmentHeader.decode(header)
    const stamp = { ...nameOf(key), seals }
    const outsider = net.inhabitants.findLast(({ index }) => !holders.includes(index))
    const call = (from, method, request) =>
      net
        .at(from)
        .running.network.call(outsider.key, method, { height: 0, accused: [], witnesses, data, ...request })
    const chunk = seededBytes(32)
    await failsWith(call(1, requestRepair, { stamp }), 'UNAUTHORIZED')
    await failsWith(
      call(1, requestRepair, { stamp, accused: holders.map((index) => net.at(index).key) }),
      'UNAUTHORIZED',
    )
    await failsWith(call(1, storeFragment, { stamp }), 'UNAUTHORIZED')
    await failsWith(call(0, storeFragment, { stamp: { ...stamp, chunk } }), 'UNAUTHORIZED')
    await failsWith(
      call(0, storeFragment, { stamp: { ...stamp, chunk, seals: sealsOf(range(10).map(() => chunk)) } }),
      'UNAUTHORIZED',
    )
    await failsWith(call(0, storeFragment, { stamp, data: data.subarray(1) }), 'INVALID_INPUT')
    await failsWith(call(0, storeFragment, { stamp: { ...stamp, lease: chunk } }), 'NOT_FOUND')
    await failsWith(call(0, fetchFragment, { group: { lease: chunk, chunk: data } }), 'INVALID_INPUT')
    expect(await fragmentKeys(outsider)).not.toContain(key)

    // True proofs do not let outsiders pad a group that has lost a member's fragment.
    const padding = ({ signer }) =>
      altering(askClaims, (answer, request) =>
        resigned(signer, request, answer, { held: Uint8Array.of(255, 255) }),
      )
    const outsiders = net.inhabitants.filter(({ index }) => !holders.includes(index))
    for (const { conduct, running: peer } of outsiders) conduct.extra = { incoming: [padding(peer)] }
    await net.at(holders[0]).running.pieces.delete(key)
    expect(await held()).toBe(4)
    await net.settle()
    expect(await fragmentKeys(net.at(holders[0]))).toContain(key)
    outsider.conduct.extra = {}

    const borrowing = ({ chunk }) => proveSelection(outsider.running.signer, chunk)
    const forging = (group, { signer }) => flipped(proveSelection(signer, group.chunk))
    for (const proofFor of [borrowing, forging]) {
      for (const { conduct, running: peer } of net.inhabitants.filter((other) => other !== outsider)) {
        const falseClaims = altering(askClaims, (answer, request) =>
          resigned(peer.signer, request, answer, {
            proofs: concat(request.groups.map((group) => proofFor(group, peer))),
          }),
        )
        conduct.extra = {
          incoming: [
            falseClaims,
            altering(fetchFragment, (fragment, { group }) => ({ ...fragment, proof: proofFor(group, peer) })),
          ],
        }
      }
      expect(await held()).toBe(0)
      await failsWith(net.peers[0].getBytes(id), 'UNAVAILABLE')
      await failsWith(net.peers[0].put('more', { class: 'archive' }), 'UNAVAILABLE')
    }
  })

  test('mends damage, follows newcomers, trims, and lets a leaving peer go only when whole', async () => {
    const { net, id, bytes, held } = await archived({ peers: 5 })
    await net.damage(1, { fraction: 1, how: 'delete' })
    await net.wipePeer(2)
    expect(await held()).toBe(4)
    await net.settle()
    expect(await sizesOf(net)).toEqual(Array(10).fill(5))

    // Otherwise it would register again at once.
    const leaver = net.at(4)
    vi.spyOn(leaver.running.ledger.membership, 'isRegistered', 'get').mockReturnValue(true)
    await leaver.running.ledger.submit(deregister, null)
    await net.settle()
    expect(await fragmentKeys(leaver)).toHaveLength(10)
    for (let added = 0; added < 3; added++) await net.addPeer()
    await net.settle()
    expect(await fragmentKeys(leaver)).toEqual([])
    expect(await sizesOf(net)).toEqual(Array(10).fill(5))
    await expectOnlyTruth(net)
    expect(await net.peers[7].getBytes(id)).toEqual(bytes)
  })

  test('gets its fragments again if the old lease ends while a put is under way', async () => {
    const { net, id, bytes } = await archived({ peers: 5 })
    const { ledger } = net.at(0).running
    const submit = ledger.submit.bind(ledger)
    vi.spyOn(ledger, 'submit').mockImplementationOnce(async (...call) => {
      await net.peers[0].delete(id)
      await net.settle()
      expect(await sizesOf(net)).toEqual([])
      return submit(...call)
    })
    const again = await net.peers[0].put(bytes, { class: 'archive' })
    expect(await net.peers[1].getBytes(again.id)).toEqual(bytes)
  })

  test('is read by trial when every list vouches for a false fragment', async () => {
    const { net, id, bytes } = await archived({ peers: 5 })
    const lie = new Uint8Array(shapeFor(bytes.length, { needed: 2, wanted: 5 }).fragmentBytes)
    const liars = net.inhabitants.slice(0, 2)
    const witnesses = concat(liars.flatMap(({ key }) => [key, digestOf(lie)]))
    for (const peer of net.inhabitants) {
      // The honest are listed falsely too, so no list leads to them.
      const all = concat([witnesses, ...net.inhabitants.slice(2).flatMap(({ key }) => [key, key])])
      const answer = (fragment) => ({
        ...fragment,
        witnesses: all,
        ...(liars.includes(peer) && { data: lie }),
      })
      peer.conduct.extra = { incoming: [altering(fetchFragment, answer)] }
    }
    expect(await net.peers[4].getBytes(id)).toEqual(bytes)
  })

  test('refuses a writer beyond the candidates, and asks a stalling member once a round', async () => {
    const { net } = await archived({ peers: 6 })
    const chunks = range(10).map((at) => seededBytes(32, at))
    const [seals, shape] = [sealsOf(chunks), { needed: 1, wanted: 1, fragmentBytes: 256 }]
    const { ledger, network } = net.at(0).running
    await ledger.submit(buyLease, { ...shape, root: rootOfSeals(seals), endEpoch: 5 })
    const stamp = { lease: leaseIdOf(net.at(0).key, rootOfSeals(seals), shape), chunk: chunks[0], seals }
    const request = { stamp, height: ledger.height, witnesses: new Uint8Array(0), data: new Uint8Array(256) }
    const stores = await Promise.allSettled(
      net.inhabitants.map(({ key }) => network.call(key, storeFragment, request)),
    )
    expect(stores.filter(({ status }) => status === 'fulfilled')).toHaveLength(2)

    const watcher = net.at(2)
    const sharedWith = async (peer) => ({
      peer,
      keys: (await fragmentKeys(peer)).filter((key) => watcher.running.pieces.has(key)),
    })
    const others = await Promise.all(net.inhabitants.filter((peer) => peer !== watcher).map(sharedWith))
    const [{ peer: staller, keys: shared }] = others.sort((a, b) => b.keys.length - a.keys.length)
    for (const key of shared) await staller.running.pieces.delete(key)
    let asked = 0
    const stall = () => Promise.reject(new HoldfastError('TIMEOUT', `request ${++asked}`))
    staller.conduct.extra = { incoming: [on(requestRepair, stall)] }
    await keeperOf(watcher).settle(new AbortController().signal)
    expect(shared.length).toBeGreaterThan(4)
    expect(asked).toSatisfy((count) => count >= 1 && count <= 4)
  })

  test('takes over as many fragments as a member must shed, and no more', async () => {
    const { net } = await archived({ peers: 7 })
    const shedder = net.at(1)
    const { length } = await fragmentKeys(shedder)
    const goal = (shedder.running.pieces.usage.bytes * (length - 2)) / length
    await keeperOf(shedder).handOver(
      () => shedder.running.pieces.usage.bytes - goal - 1000,
      new AbortController().signal,
    )
    expect(await fragmentKeys(shedder)).toHaveLength(length - 2)
    expect(await sizesOf(net)).toEqual(Array(10).fill(5))
    await expectOnlyTruth(net)
  })

  test('replaces members that forget, and freeloaders once they are audited', async () => {
    const { net } = await archived({ peers: 8 })
    await net.misbehave(1, 'forget')
    await net.misbehave(2, 'freeload')
    await net.settle()
    expect(Math.min(...(await sizesOf(net)))).toBe(4)
    for (const peer of running(net)) await keeperOf(peer).auditAll(new AbortController().signal)
    await net.settle()
    expect(await sizesOf(net)).toEqual(Array(10).fill(5))
    await expectOnlyTruth(net)
  })

  test('repairs by itself after the grace, and not for a peer that is briefly away', async () => {
    const { net } = await archived({ peers: 7 })
    const seen = { claims: [], repairs: 0 }
    watchRequests(net.inhabitants, (method, request) => {
      if (method === askClaims) seen.claims.push(request)
      if (method === requestRepair) seen.repairs++
    })
    let ahead = 0
    const now = Date.now
    vi.spyOn(net.at(0).running.clock, 'now').mockImplementation(() => now() + ahead)
    onTestFinished(() => vi.restoreAllMocks())
    const roundAfter = async (minutes) => {
      ahead += minutes * 60_000
      seen.claims = []
      for (const peer of running(net)) await keeperOf(peer).tend(new AbortController().signal)
    }
    await roundAfter(0)
    await roundAfter(10)
    // At most one message for each pair of peers, and no proofs while all is well.
    expect(seen.claims.length).toBeLessThanOrEqual(7 * 7)
    expect(sum(seen.claims.map(({ groups }) => groups.length))).toBe(10 * 5 * 5)
    expect(seen.claims.some(({ withProofs }) => withProofs)).toBe(false)

    const lost = (await fragmentKeys(net.at(3))).length
    await net.stopPeer(3)
    for (const minutes of [10, 10, 10]) await roundAfter(minutes)
    await net.startPeer(3)
    for (const minutes of [10, 60]) await roundAfter(minutes)
    expect(seen.repairs).toBe(0)

    await net.stopPeer(3)
    for (const minutes of [10, 61]) await roundAfter(minutes)
    expect(seen.repairs).toBe(lost)
    expect(await sizesOf(net)).toEqual(Array(10).fill(5))
  })

  test('repairs from a warm cache, and takes nothing false from one', async () => {
    const { net, id, bytes } = await archived({ peers: 10 }, MiB)
    const counts = { fetch: 0, mint: 0 }
    const repairOf = async (index) => {
      Object.assign(counts, { fetch: 0, mint: 0 })
      await net.damage(index, { fraction: 1 })
      await net.settle()
      expect(await sizesOf(net)).toEqual(Array(10).fill(10))
      await expectOnlyTruth(net)
    }
    watchRequests(net.inhabitants, (method) => method.name in counts && counts[method.name]++)
    await repairOf(1)
    expect(counts.mint).toBe(0)
    expect(counts.fetch).toBeGreaterThanOrEqual(40)
    await repairOf(2)
    expect(counts.mint).toBeGreaterThan(0)
    expect(counts.fetch).toBeLessThan(40)

    // The best lie: a false fragment that its list vouches for.
    let lies = 0
    const lying = on(mintFragment, async (request, next) => {
      const { data, witnesses, proof } = await next(request)
      lies++
      return {
        proof,
        data: flipped(data),
        witnesses: concat([witnesses.subarray(0, 32), digestOf(flipped(data)), witnesses.subarray(64)]),
      }
    })
    for (const { conduct } of net.inhabitants) conduct.extra = { incoming: [lying] }
    await repairOf(3)
    expect(lies).toBeGreaterThan(0)
    expect(digest(await net.peers[9].getBytes(id))).toBe(digest(bytes))
  })
})
