import { describe, expect, test } from 'vitest'
import { Assembly } from '../../src/archive/assembly.ts'
import { outerIndexes } from '../../src/archive/client/outer.ts'
import { hashOfChunk } from '../../src/archive/groups.ts'
import { Roll } from '../../src/archive/registry.ts'
import { bestFirst, candidatesFor, scoreOf, Vigil } from '../../src/archive/rules.ts'
import { luckOf, proveSelection } from '../../src/archive/selection.ts'
import { FULL_REDUNDANCY, paddedBytes, redundancyFor, shapeFor } from '../../src/archive/shape.ts'
import { digestOf, plausibleSets } from '../../src/archive/witnesses.ts'
import { MiB, toHex, u64 } from '../../src/base/bytes.ts'
import { range, sum } from '../../src/base/lists.ts'
import { Fountain } from '../../src/coding/fountain.ts'
import { keyPairFromSeed } from '../../src/crypto/keys.ts'
import { byDistance, positionOf, positionOfPeer } from '../../src/crypto/keyspace.ts'
import { Signer } from '../../src/crypto/signatures.ts'
import { flipped } from '../../src/devnet/faults/fault.ts'
import { seededBytes } from '../support/data.js'
import { seededRandom } from '../support/timeline.js'

const signerOf = (seed, network = 'net') =>
  new Signer(keyPairFromSeed(seededBytes(32, seed)), seededBytes(32, network))
const rollOf = (signers) => new Roll(signers.map(({ publicKey }) => ({ peer: publicKey, left: false })))

/** How many seats each peer gets over so many chunks. */
function loadsOf(signers, chunks, wanted, luck) {
  const roll = rollOf(signers)
  const loads = new Map(signers.map((signer) => [toHex(signer.publicKey), { signer, seats: 0 }]))
  for (const chunk of range(chunks).map((at) => seededBytes(32, `chunk ${at}`))) {
    const candidates = roll
      .nearest(chunk, candidatesFor(wanted))
      .map(({ name, rank }) => ({ name, score: scoreOf(rank, luck(loads.get(name).signer, chunk)) }))
    for (const { name } of bestFirst(candidates).slice(0, wanted)) loads.get(name).seats++
  }
  return [...loads.values()].map(({ seats }) => seats)
}

function expectFair(loads, spread) {
  const mean = sum(loads) / loads.length
  expect(Math.max(...loads) / mean).toBeLessThan(1 + spread)
  expect(Math.min(...loads) / mean).toBeGreaterThan(1 - spread)
  expect(sum(loads.filter((_, at) => at % 3 === 0)) / sum(loads)).toBeLessThan(1 / 3 + 0.02)
}

describe('selection', () => {
  test('ranks by XOR distance, and gives no rank to a peer that has left', () => {
    const peers = range(300).map((at) => ({ peer: seededBytes(32, at), left: at % 10 === 0 }))
    const chunk = seededBytes(32, 'chunk')
    const ranked = new Roll(peers).nearest(chunk, 100).filter(({ left }) => !left)
    const expected = byDistance(
      peers.filter(({ left }) => !left),
      ({ peer }) => positionOfPeer(peer),
      positionOf(chunk),
    )
    expect(ranked.map(({ peer, rank }) => [peer, rank])).toEqual(
      expected.slice(0, 100).map(({ peer }, at) => [peer, at + 1]),
    )
  })

  test('spreads 2,000 chunks evenly by real VRF outputs, and a third of the peers get a third', () => {
    const luck = (signer, chunk) =>
      Buffer.from(signer.draw('archive-selection', chunk).output).readUIntBE(0, 6) / 2 ** 48
    const [signer, chunk] = [signerOf(0), seededBytes(32)]
    expect(luck(signer, chunk)).toBeCloseTo(
      luckOf(signer, signer.publicKey, chunk, proveSelection(signer, chunk)),
      12,
    )
    expectFair(
      loadsOf(
        range(9).map((at) => signerOf(at)),
        2000,
        5,
        luck,
      ),
      0.25,
    )
  })

  test('spreads 5,000 groups of 80 over 999 peers', () => {
    expectFair(
      loadsOf(
        range(999).map((at) => signerOf(at)),
        5000,
        80,
        seededRandom(1).next,
      ),
      0.3,
    )
  })

  test('refuses a proof that is forged, borrowed, or made for another chunk or network', () => {
    const [peer, other, chunk] = [signerOf(1), signerOf(2), seededBytes(32)]
    const proof = proveSelection(peer, chunk)
    expect(luckOf(other, peer.publicKey, chunk, proof)).toBeGreaterThan(0)
    const lies = [
      flipped(proof),
      proof.subarray(1),
      proveSelection(other, chunk),
      proveSelection(peer, seededBytes(32, 1)),
      proveSelection(signerOf(1, 'other'), chunk),
    ]
    for (const lie of lies) expect(luckOf(other, peer.publicKey, chunk, lie)).toBeUndefined()
    expect(luckOf(other, other.publicKey, chunk, proof)).toBeUndefined()
  })
})

describe('the repair rules', () => {
  const group = (...holds) =>
    holds.flatMap((held, name) => (held === null ? [] : { name, score: name, holds: held }))
  const names = (candidates) => candidates.map(({ name }) => name)

  test('wait out an absence shorter than the grace', () => {
    const vigil = new Vigil(2)
    for (const start of [0, 100]) {
      for (const now of [start, start + 9])
        expect(vigil.review(group(true, null, false), now, 10).invited).toEqual([])
      expect(vigil.review(group(true, true, false), start + 10, 10).isWhole).toBe(true)
    }
  })

  test('ask after the grace, then back off and turn to the next candidate', () => {
    const vigil = new Vigil(2)
    const asked = [0, 10, 11, 21, 29, 30].map((now) =>
      names(vigil.review(group(true, false, false), now, 10).invited),
    )
    expect(asked).toEqual([[], [1], [], [2], [], [1]])
  })

  test('let claims from outside the group count for nothing', () => {
    expect(new Vigil(2).review(group(true, false, true, true), 0, 0)).toMatchObject({
      isWhole: false,
      invited: [{ name: 1 }],
    })
  })

  test('allow trimming only once the group has been whole for the grace', () => {
    const vigil = new Vigil(2)
    const mayTrim = (now, candidates) => vigil.review(candidates, now, 10) && vigil.mayTrim(now, 10)
    const [whole, short] = [group(true, true), group(true)]
    expect([mayTrim(0, whole), mayTrim(9, short), mayTrim(10, whole), mayTrim(20, whole)]).toEqual([
      false,
      false,
      false,
      true,
    ])
  })
})

test('one honest list picks the true fragments out of a majority of colluders', () => {
  const list = (isTrue) => new Map(range(7).map((at) => [`${at}`, u64(at < 3 === isTrue ? at : 99)]))
  const fragments = range(7).map((at) => ({ name: `${at}`, digest: u64(at), witnesses: list(at < 3) }))
  const sets = [...plausibleSets(fragments)].map((set) => set.map(({ name }) => name).join(''))
  expect(sets[0]).toBe('3456')
  expect(sets).toContain('012')
})

describe('when liars have made every recent witness list', () => {
  /** The oldest holders come first, and one in three lies. Only the first holder's list is true, and it covers `covered`. */
  async function poisoned({ needed, wanted }, covered) {
    const chunk = seededBytes(needed * 512)
    const names = range(wanted).map(String)
    const isLiar = (at) => at % 3 === 1
    const truth = await new Fountain(needed).encode(chunk, range(wanted).map(u64))
    // The liars agree on a chunk of their own.
    const decoy = await new Fountain(needed).encode(flipped(chunk), range(wanted).map(u64))
    const served = truth.map((data, at) => (isLiar(at) ? decoy[at] : data))
    const listOf = (fragments) => new Map(fragments.map((data, at) => [names[at], digestOf(data)]))
    const assembly = new Assembly({
      chunk: hashOfChunk(chunk),
      shape: { needed, wanted, fragmentBytes: 512 },
    })
    for (const [at, data] of served.entries()) {
      // A liar's list looks old too, and sends the search astray.
      const list = at === 0 ? truth.slice(0, covered) : served.slice(0, isLiar(at) ? at : wanted)
      assembly.fragments.set(names[at], {
        name: names[at],
        index: u64(at),
        data,
        digest: digestOf(data),
        witnesses: listOf(list),
      })
    }
    return { assembly, chunk }
  }

  test.each([
    ['32 of 80 is found from a list that vouches for only 20', FULL_REDUNDANCY, 30],
    ['16 of 40 is found with no true list', { needed: 16, wanted: 40 }, 0],
  ])('%s', async (_, redundancy, covered) => {
    const { assembly, chunk } = await poisoned(redundancy, covered)
    const { signal } = new AbortController()
    expect(await assembly.followLists(signal)).toBeUndefined()
    expect(await assembly.search(signal)).toEqual(chunk)
  })
})

test('any eight of the ten outer chunks have full rank', () => {
  const outer = new Fountain(8)
  const pairs = range(10).flatMap((a) => range(a).map((b) => [a, b]))
  const indexes = outerIndexes(seededBytes(32))
  expect(pairs.every((lost) => outer.hasFullRank(indexes.filter((_, at) => !lost.includes(at))))).toBe(true)
})

test('redundancy keeps its ratio as the network shrinks, and padding stays small', () => {
  expect(
    [5, 10, 40, 160, 5000].map(redundancyFor).map(({ needed, wanted }) => `${needed}/${wanted}`),
  ).toEqual(['2/5', '4/10', '8/20', '32/80', '32/80'])
  for (const size of [2 * MiB + 1, 17 * MiB, 32 * MiB]) {
    expect(paddedBytes(shapeFor(size, FULL_REDUNDANCY)) / size).toSatisfy(
      (ratio) => ratio >= 1 && ratio < 1.04,
    )
  }
})
