import { toHex } from '../../base/bytes.ts'
import { ensure } from '../../base/errors.ts'
import { DIGEST_BYTES } from '../../coding/merkle.ts'
import { BuyLease, type Lease } from '../../generated/chunks-state.ts'
import type { CallContext, CallType } from '../../ledger/module.ts'
import { CURRENT } from '../../ledger/rules/committee.ts'
import { chargeStorage, ensureEndEpoch } from '../../ledger/rules/payments.ts'
import { MIN_HOLDERS } from '../borders.ts'
import { CHUNK_BYTES, CHUNKS_PER_LEASE } from '../chunk.ts'
import { leaseIdOf, leases, sales } from './records.ts'

/** Every chunk counts as a full one, on the smallest neighbourhood. */
export function chargedBytes(chunks: number): number {
  return chunks * CHUNK_BYTES * MIN_HOLDERS
}

/** Saves the sender's lease, and charges for the epochs by which it must grow to last until `endEpoch`. */
export function leaseUntil(context: CallContext, lease: Lease, endEpoch: number): void {
  const { state, sender } = context
  chargeStorage(context, chargedBytes(lease.count), lease.endEpoch, endEpoch)
  leases.set(state, toHex(leaseIdOf(sender, lease)), {
    ...lease,
    endEpoch: Math.max(lease.endEpoch, endEpoch),
  })
}

/** Pays for the chunks whose ids are the leaves of a Merkle tree. */
export const buyLease: CallType<BuyLease> = {
  name: 'chunks.lease/1',
  payload: BuyLease,
  apply({ root, count, endEpoch }, context) {
    const { state, sender } = context
    ensure(
      root.length === DIGEST_BYTES && count >= 1 && count <= CHUNKS_PER_LEASE,
      'INVALID_INPUT',
      `A lease has a root of ${DIGEST_BYTES} bytes and 1 to ${CHUNKS_PER_LEASE} chunks`,
    )
    ensureEndEpoch(state, endEpoch)
    const earlier = leases.live(state, toHex(leaseIdOf(sender, { root, count })))
    if (earlier === undefined) sales.update(state, CURRENT, (sold) => sold.value++)
    leaseUntil(
      context,
      earlier ?? { root, count, endEpoch: 0, files: [], pinned: false, hasPage: false },
      endEpoch,
    )
  },
}
