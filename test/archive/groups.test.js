import { describe, expect, onTestFinished, test, vi } from 'vitest'
import {
  askClaims,
  fetchChunk,
  fetchFragment,
  mintFragment,
  requestRepair,
  storeFragment,
} from '../../src/archive/protocol.ts'
import { shapeFor } from '../../src/archive/shape.ts'
import { digestOf } from '../../src/archive/witnesses.ts'
import { concat, MiB } from '../../src/base/bytes.ts'
import { HoldfastError } from '../../src/base/errors.ts'
import { sum } from '../../src/base/lists.ts'
import { sleep } from '../../src/base/signals.ts'
import { altering, flipped, on } from '../../src/devnet/faults/fault.ts'
import { deregister } from '../../src/ledger/rules/registry.ts'
import { digest, seededBytes } from '../support/data.js'
import {
  archived,
  destroyGroup,
  expectOnlyTruth,
  failsWith,
  fragmentKeys,
  holdersByGroup,
  intercept,
  keeperOf,
  mend,
  never,
  roundOf,
  running,
  sizesOf,
  survey,
  watchRequests,
} from './support.js'

/** Returns the way to let minutes pass for all the peers, which share their clock. */
function timeMachine(net) {
  let ahead = 0
  vi.spyOn(net.at(0).running.clock, 'now').mockImplementation(() => Date.now() + ahead)
  onTestFinished(() => vi.restoreAllMocks())
  return (minutes) => (ahead += minutes * 60_000)
}

describe('a group', () => {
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

  test('gets its fragments again if the old lease ends under a put, and is read by trial if every list is false', async () => {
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

    const lie = new Uint8Array(shapeFor(bytes.length, { needed: 2, wanted: 5 }).fragmentBytes)
    const liars = net.inhabitants.slice(0, 2)
    // The honest are listed falsely too, so no list leads to them.
    const witnesses = concat(
      net.inhabitants.flatMap((peer) => [peer.key, liars.includes(peer) ? digestOf(lie) : peer.key]),
    )
    intercept(net.inhabitants, (peer) => [
      altering(fetchFragment, (fragment) => ({
        ...fragment,
        witnesses,
        ...(liars.includes(peer) && { data: lie }),
      })),
    ])
    expect(await net.peers[4].getBytes(again.id)).toEqual(bytes)
  })

  test('asks a stalling member once a round, and leaves a lost chunk alone for longer each time', async () => {
    const { net } = await archived({ peers: 6 })
    const [{ key: lost, stamp, candidates, members }] = await survey(net)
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
    await roundOf(watcher)
    expect(shared.length).toBeGreaterThan(4)
    expect(asked).toSatisfy((count) => count >= 1 && count <= 4)

    await destroyGroup(net, lost)
    const newcomer = members.find((peer) => peer !== staller && peer !== watcher)
    const pass = timeMachine(net)
    let requests = 0
    watchRequests(net.inhabitants, (method) => method !== requestRepair && requests++)
    await roundOf(newcomer)
    const outcomes = []
    for (const [asker, minutes] of [0, 0, 11, 11, 11].entries()) {
      pass(minutes)
      requests = 0
      const request = { stamp, height: 0, accused: [], candidates }
      const { code } = await net
        .at(asker)
        .running.network.call(newcomer.key, requestRepair, request)
        .catch((error) => error)
      outcomes.push(`${code} ${requests > 0 ? 'after a search' : 'at once'}`)
    }
    const [tried, spared] = ['UNAVAILABLE after a search', 'BUSY at once']
    expect(outcomes).toEqual([tried, spared, tried, spared, tried])
  })

  test('takes over what a member must shed, which it drops only for true fragments', async () => {
    const { net } = await archived({ peers: 7 })
    const shedder = net.at(1)
    const { length } = await fragmentKeys(shedder)
    const goal = (shedder.running.pieces.usage.bytes * (length - 2)) / length
    await keeperOf(shedder).handOver(() => shedder.running.pieces.usage.bytes - goal - 1000, never)
    expect(await fragmentKeys(shedder)).toHaveLength(length - 2)
    expect(await sizesOf(net)).toEqual(Array(10).fill(5))
    await expectOnlyTruth(net)

    // Three liars among six leave no group with five true fragments elsewhere.
    for (const behaviour of ['corrupt', 'freeload']) {
      for (const index of [2, 3, 4]) await net.misbehave(index, behaviour)
      await keeperOf(shedder).handOver(() => Infinity, never)
      expect(await fragmentKeys(shedder)).toHaveLength(length - 2)
    }
  })

  test('replaces members that forget, freeload or send false bytes, and writes past those that refuse', async () => {
    const { net } = await archived({ peers: 8 })
    const honest = net.inhabitants.slice(3)
    for (const [index, behaviour] of ['forget', 'freeload', 'corrupt'].entries())
      await net.misbehave(index, behaviour)
    await net.settle()
    for (const peer of honest) expect(await fragmentKeys(peer)).toHaveLength(10)
    // It has come to rest, and not just run out of rounds.
    for (const peer of net.inhabitants) expect((await roundOf(peer)).changed).toBe(0)
    await expectOnlyTruth(net)

    const refuse = () => Promise.reject(new HoldfastError('UNAUTHORIZED', 'No'))
    for (const index of [0, 1, 2]) await net.misbehave(index, 'honest')
    intercept(net.inhabitants.slice(0, 3), () => [on(storeFragment, refuse), on(requestRepair, refuse)])
    let recruited = 0
    watchRequests(honest, (method) => method === requestRepair && recruited++)
    // About one group in six has all three, and so too few others.
    for (let seed = 1; recruited === 0; seed++) {
      const bytes = seededBytes(1000, seed)
      const { id } = await net.peers[3].put(bytes, { class: 'archive' })
      expect(await net.peers[4].getBytes(id)).toEqual(bytes)
    }
    expect(Math.min(...(await sizesOf(net)))).toBe(3)
  })

  test('repairs by itself after the grace, and not for a peer that is briefly away', async () => {
    const { net } = await archived({ peers: 7 })
    const seen = { claims: [], repairs: 0 }
    watchRequests(net.inhabitants, (method, request) => {
      if (method === askClaims) seen.claims.push(request)
      if (method === requestRepair) seen.repairs++
    })
    const pass = timeMachine(net)
    const roundAfter = async (minutes) => {
      pass(minutes)
      seen.claims = []
      for (const peer of running(net)) await keeperOf(peer).tend(never)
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

  test('repairs from a warm cache but takes nothing false from one, and tells slow holders from silent ones', async () => {
    const { net, id, bytes } = await archived({ peers: 10 }, MiB)
    const counts = { fetch: 0, mint: 0 }
    const repairOf = async (index) => {
      Object.assign(counts, { fetch: 0, mint: 0 })
      for (const key of await fragmentKeys(net.at(index))) await net.at(index).running.pieces.delete(key)
      await mend(net)
      expect(await sizesOf(net)).toEqual(Array(10).fill(10))
      await expectOnlyTruth(net)
    }
    watchRequests(net.inhabitants, (method) => method.name in counts && counts[method.name]++)
    await repairOf(1)
    expect(counts.mint).toBe(0)
    // The watcher's audit fetches one fragment of each group.
    expect(counts.fetch).toBeGreaterThanOrEqual(10 + 40)
    await repairOf(2)
    expect(counts.mint).toBeGreaterThan(0)
    expect(counts.fetch).toBe(10)

    // The best lie: a false fragment that its list vouches for.
    let [lies, copies] = [0, 0]
    const lying = on(mintFragment, async (request, next) => {
      const { data, witnesses, proof } = await next(request)
      lies++
      return {
        proof,
        data: flipped(data),
        witnesses: concat([witnesses.subarray(0, 32), digestOf(flipped(data)), witnesses.subarray(64)]),
      }
    })
    intercept(net.inhabitants, () => [lying, altering(fetchChunk, (chunk) => (copies++, flipped(chunk)))])
    await repairOf(3)
    expect(Math.min(lies, copies)).toBeGreaterThan(0)

    // The third group is left with just four holders, which are later than a silent peer may be.
    const [first, second, third] = (await holdersByGroup(net)).keys()
    const [slow, empty] = [net.inhabitants.slice(0, 4), net.inhabitants.slice(4)]
    for (const key of [first, second]) await destroyGroup(net, key)
    for (const peer of empty) await peer.running.pieces.delete(third)
    const dawdle = on(askClaims, (request, next, { signal }) => sleep(6000, signal).then(() => next(request)))
    intercept(net.inhabitants, (peer) => (slow.includes(peer) ? [dawdle] : []))
    expect(digest(await net.peers[9].getBytes(id))).toBe(digest(bytes))

    // One silent peer cannot make up a chunk, so it is not waited for at all.
    await destroyGroup(net, third)
    intercept(slow, () => [])
    await net.misbehave(1, 'silent')
    await failsWith(
      net.peers[8].getBytes(id, { signal: AbortSignal.timeout(askClaims.timeoutMs / 2) }),
      'UNAVAILABLE',
    )
  })
})
