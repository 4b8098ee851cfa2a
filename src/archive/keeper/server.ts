import { setImmediate as nextTurn } from 'node:timers/promises'
import { concat, equalBytes, toBitmap, toHex } from '../../base/bytes.ts'
import { ensure } from '../../base/errors.ts'
import { RateLimit } from '../../base/rate.ts'
import { Recent } from '../../base/recent.ts'
import { Claims, type ClaimsRequest, type GroupName, type Stamp } from '../../generated/archive.ts'
import type { Exchange } from '../../net/method.ts'
import { ensureDelegated } from '../delegation.ts'
import { checkedName, ensurePaid, type Group, keyOfGroup } from '../groups.ts'
import { liveLease } from '../ledger/records.ts'
import { membersOf } from '../locate.ts'
import {
  askClaims,
  askFingerprint,
  CLAIMS_PURPOSE,
  claimsMessage,
  fetchFragment,
  GROUPS_PER_INQUIRY,
  requestRepair,
  storeFragment,
} from '../protocol.ts'
import { PROOFS_PER_TURN } from '../selection.ts'
import { parseWitnesses } from '../witnesses.ts'
import { fingerprintOf } from './inspection.ts'
import { groupUnder, type KeeperParts, liveGroup } from './parts.ts'
import type { Repairs } from './repair.ts'
import { ensureSeated, viewAsCandidate } from './seats.ts'

/** A fifth of a core, for each asker. */
const PROOFS_PER_SECOND = 500
const MAX_ASKERS = 1024

export async function serveArchives(parts: KeeperParts, repairs: Repairs): Promise<void> {
  const { network, ledger, fragments, locator, signer } = parts
  const quotas = new Recent<string, RateLimit>(MAX_ASKERS)

  const admit = async (
    request: { stamp?: Stamp; height: number },
    { peer, signal }: Exchange,
  ): Promise<{ stamp: Stamp; group: Group; owner: Uint8Array; isOwner: boolean }> => {
    const stamp = checkedName(request.stamp)
    await ledger.reach(request.height, peer, signal)
    const lease = liveLease(ledger.state, stamp.lease)
    ensurePaid(stamp, lease)
    return {
      stamp,
      group: groupUnder(lease, stamp),
      owner: lease.owner,
      isOwner: equalBytes(peer, lease.owner),
    }
  }

  await network.serve(askClaims, async (request, { peer, signal }) => {
    request.groups.forEach(checkedName)
    await ledger.reach(request.height, peer, signal)
    if (request.withProofs) {
      const quota = quotas.obtain(toHex(peer), () => new RateLimit(PROOFS_PER_SECOND, 4 * GROUPS_PER_INQUIRY))
      await quota.take(request.groups.length, signal)
    }
    const claims = Claims.encode(await claimsFor(parts, request))
    return { claims, signature: signer.sign(CLAIMS_PURPOSE, claimsMessage(request, claims)) }
  })

  await network.serve(storeFragment, async (request, exchange) => {
    const { stamp, group, owner, isOwner } = await admit(request, exchange)
    const { wanted, fragmentBytes } = group.shape
    if (!isOwner) ensureDelegated(signer, owner, group, request)
    ensure(request.data.length === fragmentBytes, 'INVALID_INPUT', 'The fragment has the wrong length')
    const isPaidFor = parseWitnesses(request.witnesses).size <= wanted
    ensure(isPaidFor, 'TOO_LARGE', 'The witness list is longer than the group')
    ensureSeated(parts, membersOf(await viewAsCandidate(parts, group, request.candidates, exchange.signal)))
    // An old delegation must not replace a newer witness list.
    if (isOwner || !fragments.has(group)) await fragments.put(stamp, request)
    return null
  })

  await network.serve(fetchFragment, ({ group, withoutData }) =>
    fragments.get(checkedName(group), withoutData),
  )

  await network.serve(askFingerprint, ({ group, challenge }, { signal }) =>
    fingerprintOf(parts, checkedName(group), challenge, signal),
  )

  await network.serve(requestRepair, async (request, exchange) => {
    const { stamp, group, isOwner } = await admit(request, exchange)
    const mayAsk = isOwner || locator.registry.roll.isNear(exchange.peer, group.chunk, group.shape.wanted)
    ensure(mayAsk, 'UNAUTHORIZED', "Only a chunk's owner or a storage peer near it may ask for its repair")
    await repairs.join(group, { ...request, stamp }, exchange)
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
    takesDelegated: true,
  }
}
