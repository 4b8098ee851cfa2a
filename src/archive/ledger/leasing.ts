import { equalBytes, toHex } from '../../base/bytes.ts'
import { ensure } from '../../base/errors.ts'
import { HASH_BYTES } from '../../crypto/hash.ts'
import { BuyLease, type Lease, LeaseUses } from '../../generated/archive-state.ts'
import type { CallContext, CallType } from '../../ledger/module.ts'
import { currentEpoch } from '../../ledger/rules/committee.ts'
import { chargeStorage, ensureEndEpoch } from '../../ledger/rules/payments.ts'
import { leaseIdOf } from '../groups.ts'
import { checkShape, storedBytes } from '../shape.ts'
import { leases, liveLease } from './records.ts'

export const USES_PER_CALL = 256
export const TAG_BYTES = 16
const MAX_USERS = 64

/** Charges only for the epochs that are not yet paid. */
function keepUntil(context: CallContext, id: Uint8Array, lease: Lease, endEpoch: number): void {
  ensureEndEpoch(context.state, endEpoch)
  chargeStorage(context, storedBytes(lease), lease.endEpoch, endEpoch)
  leases.set(context.state, toHex(id), { ...lease, endEpoch: Math.max(lease.endEpoch, endEpoch) })
}

function ensureOwner({ sender }: CallContext, { owner }: Lease): void {
  ensure(equalBytes(sender, owner), 'UNAUTHORIZED', 'Only the peer that bought a lease can change it')
}

function otherUsers({ state }: CallContext, { users }: Lease, tag: Uint8Array): Lease.User[] {
  return users.filter((user) => user.endEpoch > currentEpoch(state).number && !equalBytes(user.tag, tag))
}

export const buyLease: CallType<BuyLease> = {
  name: 'archive.buy/1',
  payload: BuyLease,
  apply({ root, endEpoch, ...shape }, context) {
    const { state, sender: owner } = context
    ensure(root.length === HASH_BYTES, 'INVALID_INPUT', "A lease's root has 32 bytes")
    checkShape(shape)
    const id = leaseIdOf(owner, root, shape)
    const lease = leases.live(state, toHex(id)) ?? { ...shape, owner, endEpoch: 0, users: [], pinned: false }
    keepUntil(context, id, lease, endEpoch)
  },
}

/** Notes that an archive uses these stripes until an epoch, so that deleting another that shares one spares it. */
export const useLeases: CallType<LeaseUses> = {
  name: 'archive.use/1',
  payload: LeaseUses,
  apply({ uses, endEpoch }, context) {
    for (const { lease: id, tag } of uses) {
      ensure(tag.length === TAG_BYTES, 'INVALID_INPUT', `A tag has ${TAG_BYTES} bytes`)
      const lease = liveLease(context.state, id)
      ensureOwner(context, lease)
      const users = otherUsers(context, lease, tag)
      const earlier = lease.users.find((user) => equalBytes(user.tag, tag))?.endEpoch ?? 0
      if (users.length < MAX_USERS) users.push({ tag, endEpoch: Math.max(earlier, endEpoch) })
      else lease.pinned = true
      keepUntil(context, id, { ...lease, users }, endEpoch)
    }
  },
}

/** A lease goes with its last user. Nothing is refunded. */
export const releaseLeases: CallType<LeaseUses> = {
  name: 'archive.release/1',
  payload: LeaseUses,
  apply({ uses }, context) {
    for (const { lease: id, tag } of uses) {
      const lease = leases.live(context.state, toHex(id))
      if (lease === undefined) continue
      ensureOwner(context, lease)
      if (!lease.users.some((user) => equalBytes(user.tag, tag))) continue
      const users = otherUsers(context, lease, tag)
      if (users.length > 0 || lease.pinned) leases.set(context.state, toHex(id), { ...lease, users })
      else leases.delete(context.state, toHex(id))
    }
  },
}
