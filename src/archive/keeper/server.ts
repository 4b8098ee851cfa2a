import { setImmediate as nextTurn } from 'node:timers/promises'
import { LRUCache } from 'lru-cache'
import { concat, equalBytes, toBitmap, toHex } from '../../base/bytes.ts'
import { ensure } from '../../base/errors.ts'
import { RateLimit } from '../../base/rate.ts'
import type { Lease } from '../../generated/archive-state.ts'
import { Claims, type ClaimsRequest, type GroupName, type Stamp } from '../../generated/archive.ts'
import type { Exchange } from '../../net/method.ts'
import { checkedName, ensurePaid, keyOfGroup } from '../groups.ts'
import { liveLease } from '../ledger/records.ts'
import {
  askClaims,
  CLAIMS_PURPOSE,
  claimsMessage,
  fetchFragment,
  GROUPS_PER_INQUIRY,
  requestRepair,
  storeFragment,
} from '../protocol.ts'
import { reachFor } from '../registry.ts'
import { candidatesFor } from '../rules.ts'
import { parseWitnesses } from '../witnesses.ts'
import { groupUnder, type KeeperParts, liveGroup } from './parts.ts'
import { Repairs } from './repair.ts'

/** A fifth of a core, for each asker. */
const PROOFS_PER_SECOND = 500
const PROOFS_PER_TURN = 32
const MAX_ASKERS = 1024
const NO_CANDIDATE = 'This peer is no candidate for that chunk'

export async function serveArchives(parts: KeeperParts): Promise<void> {
  const { network, ledger, fragments, locator, signer, self } = parts
  const repairs = new Repairs(parts)
  const quotas = new LRUCache<string, RateLimit>({ max: MAX_ASKERS })

  const admit = async (
    stamp: Stamp,
    height: number,
    { peer, signal }: Exchange,
  ): Promise<{ lease: Lease; rank: number; isAskerNear: boolean }> => {
    await ledger.reach(height, peer, signal)
    const lease = liveLease(ledger.state, stamp.lease)
    ensurePaid(stamp, lease)
    const nearest = locator.registry.roll.nearest(stamp.chunk, reachFor(lease.wanted))
    const own = nearest.find(({ name, left }) => name === self && !left)
    ensure(own !== undefined, 'UNAUTHORIZED', NO_CANDIDATE)
    return { lease, rank: own.rank, isAskerNear: nearest.some((listed) => equalBytes(listed.peer, peer)) }
  }

  await network.serve(askClaims, async (request, { peer, signal }) => {
    request.groups.forEach(checkedName)
    await ledger.reach(request.height, peer, signal)
    if (request.withProofs) {
      const quota = quotas.get(toHex(peer)) ?? new RateLimit(PROOFS_PER_SECOND, 4 * GROUPS_PER_INQUIRY)
      quotas.set(toHex(peer), quota)
      await quota.take(request.groups.length, signal)
    }
    const claims = Claims.encode(await claimsFor(parts, request))
    return { claims, signature: signer.sign(CLAIMS_PURPOSE, claimsMessage(request, claims)) }
  })

  await network.serve(storeFragment, async (request, exchange) => {
    const stamp = checkedName(request.stamp)
    const { lease, rank } = await admit(stamp, request.height, exchange)
    ensure(
      equalBytes(exchange.peer, lease.owner),
      'UNAUTHORIZED',
      "Only a lease's owner may send its fragments",
    )
    ensure(request.data.length === lease.fragmentBytes, 'INVALID_INPUT', 'The fragment has the wrong length')
    const isPaidFor = parseWitnesses(request.witnesses).size <= lease.wanted + 1
    ensure(isPaidFor, 'TOO_LARGE', 'The witness list is longer than the group')
    // So far out, it competes only if nearer peers are absent or full, and it sees to that for itself.
    if (rank > candidatesFor(lease.wanted)) {
      const [view] = await locator.locate([groupUnder(lease, stamp)], exchange.signal)
      ensure(view?.candidates.some(({ name }) => name === self) === true, 'UNAUTHORIZED', NO_CANDIDATE)
    }
    await fragments.put(stamp, request)
    return null
  })

  await network.serve(fetchFragment, ({ group, withoutData }) =>
    fragments.get(checkedName(group), withoutData),
  )

  await network.serve(requestRepair, async (request, exchange) => {
    const stamp = checkedName(request.stamp)
    const { lease, isAskerNear } = await admit(stamp, request.height, exchange)
    ensure(isAskerNear, 'UNAUTHORIZED', 'Only a storage peer near a chunk may ask for its repair')
    await repairs.join(groupUnder(lease, stamp), stamp, request.accused, exchange)
    return null
  })
}

async function claimsFor(parts: KeeperParts, { groups, withProofs }: ClaimsRequest): Promise<Claims> {
  const { fragments, cache } = parts
  const proofs: Uint8Array[] = []
  for (const group of withProofs ? groups : []) {
    if (proofs.push(fragments.proofFor(group)) % PROOFS_PER_TURN === 0) await nextTurn()
  }
  const bitmapOf = (test: (group: GroupName) => boolean): Uint8Array =>
    toBitmap(
      groups.flatMap((group, at) => (test(group) ? [at] : [])),
      groups.length,
    )
  return {
    // What is about to be collected does not count.
    held: bitmapOf((group) => fragments.has(group) && liveGroup(parts, group) !== undefined),
    cached: bitmapOf((group) => cache.has(keyOfGroup(group))),
    parting: bitmapOf((group) => parts.parting.has(keyOfGroup(group))),
    proofs: concat(proofs),
    room: fragments.room,
  }
}
