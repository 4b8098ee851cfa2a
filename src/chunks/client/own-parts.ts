import { randomBytes } from 'node:crypto'
import { fromHex, toBase64Url, toHex } from '../../base/bytes.ts'
import type { Lease } from '../../generated/chunks-state.ts'
import type { ServiceContext } from '../../ledger/service.ts'
import {
  earliestEnd,
  type OwnPart,
  type OwnParts,
  type Part,
  type Purchase,
  submitTogether,
} from '../../upload/parts.ts'
import { CHUNK_BYTES } from '../chunk.ts'
import { buyLease, chargedBytes } from '../ledger/leasing.ts'
import { deletePage, publishPage } from '../ledger/owning.ts'
import { leaseIdOf, leases } from '../ledger/records.ts'

/** The form of a file's id, so that it can be listed and deleted like one if its deletion is interrupted. */
const PLACEHOLDER = { prefix: 'hf1c', bytes: 38 }

function partOf(key: string, count: number): Part {
  return { key, size: count * CHUNK_BYTES, storedBytes: chargedBytes(count) }
}

export function purchaseOf(
  { ledger, signer }: ServiceContext,
  chunks: Pick<Lease, 'root' | 'count'>,
): Purchase {
  const terms = { root: Uint8Array.from(chunks.root), count: chunks.count }
  const key = toHex(leaseIdOf(signer.publicKey, terms))
  return {
    ...partOf(key, terms.count),
    async buy(endEpoch, signal) {
      if ((leases.live(ledger.state, key)?.endEpoch ?? 0) < endEpoch)
        await ledger.submit(buyLease, { ...terms, endEpoch }, signal)
    },
  }
}

/** This peer's leases of chunks, by their ids in hex. */
export class OwnChunkLeases implements OwnParts {
  readonly #context: ServiceContext

  constructor(context: ServiceContext) {
    this.#context = context
  }

  get(key: string): OwnPart | undefined {
    const { ledger, signer } = this.#context
    const lease = leases.live(ledger.state, key)
    if (lease === undefined || key !== toHex(leaseIdOf(signer.publicKey, lease))) return undefined
    const isUsed = lease.files.length > 0 || lease.pinned
    return { ...partOf(key, lease.count), endEpoch: lease.endEpoch, isUsed }
  }

  async *all(): AsyncGenerator<OwnPart> {
    const { ledger, signer } = this.#context
    for await (const [key, lease] of ledger.scan(leases)) {
      const part = key === toHex(leaseIdOf(signer.publicKey, lease)) ? this.get(key) : undefined
      if (part !== undefined) yield part
    }
  }

  /** The ledger ends a lease only with a file, so one is published and deleted at once, for free. */
  async release(parts: readonly OwnPart[]): Promise<void> {
    const { ledger } = this.#context
    const file = PLACEHOLDER.prefix + toBase64Url(randomBytes(PLACEHOLDER.bytes))
    const endEpoch = earliestEnd(parts)
    const record = { size: 0, endEpoch, name: '', contentType: '', pages: 1 }
    await submitTogether(
      () =>
        ledger.submit(publishPage, { file, page: 0, leases: parts.map(({ key }) => fromHex(key)), record }),
      () => ledger.submit(deletePage, { file, page: 0, endEpoch }),
    )
  }
}
