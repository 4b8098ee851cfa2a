// Repair from a chunk cache. A peer that has the chunk makes the newcomer's fragment, which saves
// fetching K. The newcomer cannot check that against the chunk's hash, so the group vouches for it.
import { randomBytes } from 'node:crypto'
import { concat, equalBytes, NO_BYTES, toHex } from '../../base/bytes.ts'
import { ensure, present } from '../../base/errors.ts'
import { scoped } from '../../base/signals.ts'
import { cut } from '../../coding/buffers.ts'
import { FINGERPRINT_BYTES, fingerprints, Fountain } from '../../coding/fountain.ts'
import { Poll } from '../../consensus/poll.ts'
import { hash } from '../../crypto/hash.ts'
import { KEY_BYTES } from '../../crypto/keys.ts'
import type { Challenge } from '../../generated/archive.ts'
import { checkedName, fragmentIndex, type Group, keyOfGroup } from '../groups.ts'
import type { Claim } from '../claims.ts'
import { holdingMembersOf, type View } from '../locate.ts'
import { attestFragment, explainChunk, fetchChunk, mintFragment } from '../protocol.ts'
import { votersNeeded } from '../shape.ts'
import { digestOf, mint, type Minted, parseWitnesses, verdict } from '../witnesses.ts'
import { type KeeperParts, liveGroup } from './parts.ts'

/** The members that offer their cache, if the group is full enough to vouch and the chunk large enough to gain. */
export function cachersOf(view: View): Claim[] {
  const { shape } = view.group
  const isWorthIt = shape.needed > 2 && shape.fragmentBytes >= 4 * FINGERPRINT_BYTES
  const voters = holdingMembersOf(view)
  return isWorthIt && voters.length >= votersNeeded(shape) ? voters.filter(({ caches }) => caches) : []
}

/** Throws unless the fragment fits the same chunk as the members' own, under a challenge drawn after it came. */
export async function fetchMinted(
  { network }: KeeperParts,
  view: View,
  cacher: Uint8Array,
  holders: Uint8Array[],
  signal: AbortSignal,
): Promise<Minted> {
  const { group } = view
  const { needed, fragmentBytes } = group.shape
  const minted = await network.call(cacher, mintFragment, { group, holders }, { signal })
  const witnesses = parseWitnesses(minted.witnesses)
  const question = { group, challenge: randomBytes(32) }
  const source = await network.call(cacher, explainChunk, question, { signal })
  const fits = minted.data.length === fragmentBytes && source.length === needed * FINGERPRINT_BYTES
  ensure(fits, 'INVALID_INPUT', 'The answer from the cache has the wrong length')

  const voters = holdingMembersOf(view)
  const indexes = [network.self, ...voters.map(({ peer }) => peer)].map((peer) =>
    fragmentIndex(group.chunk, peer),
  )
  const [own, ...expected] = await new Fountain(needed).encode(source, indexes, signal)
  const [actual] = await fingerprints([minted.data], question.challenge, signal)
  const isListed = verdict(witnesses, { name: toHex(network.self), digest: digestOf(minted.data) }) > 0
  ensure(
    isListed && equalBytes(present(own), present(actual)),
    'UNAUTHORIZED',
    'The fragment from the cache is false',
  )

  const isVouchedFor = await scoped([signal], (voting) => {
    const vouch = async ({ peer, name }: Claim, at: number): Promise<void> => {
      const { digest, fingerprintHash } = await network.call(peer, attestFragment, question, {
        signal: voting,
      })
      const agrees =
        equalBytes(fingerprintHash, hash(present(expected[at]))) && verdict(witnesses, { name, digest }) > 0
      ensure(agrees, 'INCONSISTENT', "The member's fragment does not fit the cached chunk")
    }
    return new Poll(voters, vouch).reaches(votersNeeded(group.shape), voting)
  })
  ensure(isVouchedFor, 'UNAUTHORIZED', 'Too few members vouch for the cached chunk')
  return minted
}

export async function serveCache(parts: KeeperParts): Promise<void> {
  const { network, fragments, cache, locator } = parts
  const cached = (name: Challenge['group'], asker: Uint8Array): { group: Group; chunk: Uint8Array } => {
    const group = liveGroup(parts, checkedName(name))
    const chunk = group && cache.get(keyOfGroup(group))
    ensure(group !== undefined && chunk !== undefined, 'NOT_FOUND', 'That chunk is not in the cache')
    const isNear = locator.registry.roll.isNear(asker, group.chunk, group.shape.wanted)
    ensure(isNear, 'UNAUTHORIZED', 'Only a storage peer near a chunk may use its cache')
    return { group, chunk }
  }
  await network.serve(fetchChunk, (name, { peer }) => cached(name, peer).chunk)
  await network.serve(mintFragment, async (request, { peer, signal }) => {
    const { group, chunk } = cached(request.group, peer)
    ensure(
      request.holders.every(({ length }) => length === KEY_BYTES),
      'INVALID_INPUT',
      'A holder is no peer',
    )
    return { ...(await mint(group, chunk, peer, request.holders, signal)), proof: NO_BYTES }
  })
  await network.serve(explainChunk, async (request, { peer, signal }) => {
    const { group, chunk } = cached(request.group, peer)
    return concat(await fingerprints(cut(chunk, group.shape.fragmentBytes), request.challenge, signal))
  })
  await network.serve(attestFragment, async ({ group, challenge }, { signal }) => {
    const { data } = await fragments.get(checkedName(group))
    return {
      digest: digestOf(data),
      fingerprintHash: hash(...(await fingerprints([data], challenge, signal))),
    }
  })
}
