import { equalBytes, fromHex, toHex } from '../../base/bytes.ts'
import type { Lease } from '../../generated/archive-state.ts'
import type { ServiceContext } from '../../ledger/service.ts'
import { earliestEnd, type OwnPart, type OwnParts, type Part, type Purchase } from '../../upload/parts.ts'
import { leaseIdOf } from '../groups.ts'
import { buyLease, releaseLeases, TAG_BYTES, useLeases } from '../ledger/leasing.ts'
import { leases } from '../ledger/records.ts'
import { paddedBytes, type Shape, storedBytes } from '../shape.ts'

/** No archive has it. */
const RELEASING_TAG = new Uint8Array(TAG_BYTES)

function partOf(key: string, shape: Shape): Part {
  return { key, size: paddedBytes(shape), storedBytes: storedBytes(shape) }
}

export function purchaseOf(
  { ledger, signer }: ServiceContext,
  root: Uint8Array,
  { needed, wanted, fragmentBytes }: Shape,
): Purchase {
  const shape = { needed, wanted, fragmentBytes }
  return {
    ...partOf(toHex(leaseIdOf(signer.publicKey, root, shape)), shape),
    buy: (endEpoch, signal) => ledger.submit(buyLease, { root, ...shape, endEpoch }, signal),
  }
}

/** This peer's leases of stripes, by their ids in hex. */
export class OwnStripeLeases implements OwnParts {
  readonly #context: ServiceContext

  constructor(context: ServiceContext) {
    this.#context = context
  }

  get(key: string): OwnPart | undefined {
    const lease = leases.get(this.#context.ledger.state, key)
    return lease && this.#ifOwn(key, lease)
  }

  async *all(): AsyncGenerator<OwnPart> {
    for await (const [key, lease] of this.#context.ledger.scan(leases)) {
      const part = this.#ifOwn(key, lease)
      if (part !== undefined) yield part
    }
  }

  /** The ledger ends a lease only with its last user, so it first gets one, for free. */
  async release(parts: readonly OwnPart[]): Promise<void> {
    const uses = parts.map(({ key }) => ({ lease: fromHex(key), tag: RELEASING_TAG }))
    for (const call of [useLeases, releaseLeases])
      await this.#context.ledger.submit(call, { uses, endEpoch: earliestEnd(parts) })
  }

  #ifOwn(key: string, lease: Lease): OwnPart | undefined {
    const { ledger, signer } = this.#context
    if (!equalBytes(lease.owner, signer.publicKey) || !leases.isLive(ledger.state, lease)) return undefined
    const isUsed =
      lease.pinned ||
      lease.users.some(
        ({ tag, endEpoch }) => endEpoch > ledger.epoch.number && !equalBytes(tag, RELEASING_TAG),
      )
    return { ...partOf(key, lease), endEpoch: lease.endEpoch, isUsed }
  }
}
