import { leases as archiveLeases } from '../archive/ledger/records.ts'
import { storedBytes } from '../archive/shape.ts'
import { equalBytes, toHex } from '../base/bytes.ts'
import { ensure } from '../base/errors.ts'
import { blobs, holdings, ownedKey } from '../blobs/ledger/records.ts'
import { chargedBytes } from '../chunks/ledger/leasing.ts'
import { leases as chunkLeases, leaseIdOf } from '../chunks/ledger/records.ts'
import { encodedLength } from '../coding/geometry.ts'
import type { Ledger } from '../ledger/ledger.ts'
import { accountOf } from '../ledger/rules/accounts.ts'
import { storageCost } from '../ledger/rules/payments.ts'
import type { ClassName, StorageClass } from './storage-class.ts'

export interface Payer {
  ledger: Ledger
  key: Uint8Array
}

/** A blob or a lease, with its redundancy. */
interface Purchase {
  bytes: number
  endEpoch: number
}

/** What a payer has bought in each class, for finished and unfinished puts alike. */
const PURCHASES: Record<ClassName, (payer: Payer) => AsyncIterable<Purchase>> = {
  async *blob({ ledger, key }) {
    const prefix = ownedKey(key, '')
    for await (const [owned, { endEpoch }] of ledger.scan(holdings, prefix)) {
      const size = blobs.get(ledger.state, owned.slice(prefix.length))?.size ?? 0
      yield { bytes: encodedLength({ shards: ledger.genesis.shards, size }), endEpoch }
    }
  },
  async *chunks({ ledger, key }) {
    for await (const [id, lease] of ledger.scan(chunkLeases))
      if (id === toHex(leaseIdOf(key, lease)))
        yield { bytes: chargedBytes(lease.count), endEpoch: lease.endEpoch }
  },
  async *archive({ ledger, key }) {
    for await (const [, lease] of ledger.scan(archiveLeases))
      if (equalBytes(lease.owner, key)) yield { bytes: storedBytes(lease), endEpoch: lease.endEpoch }
  },
}

/**
 * Refuses a put that would spend every credit and still not finish. Its content is not known yet, so
 * it may be anything that is paid for already; the ledger judges whatever passes here.
 */
export async function ensureAffordable(
  payer: Payer,
  storage: StorageClass,
  { size, epochs }: { size: number; epochs: number },
  signal: AbortSignal,
): Promise<void> {
  const cost = storage.price(size) * epochs
  if (cost <= creditsOf(payer)) return
  // A transfer may have arrived a moment ago.
  await payer.ledger.refresh(signal)
  const credits = creditsOf(payer)
  ensure(
    cost <= credits + (await prepaid(payer, storage.name, epochs)) ||
      (await keepsOneOf(payer, storage, size)),
    'NO_CREDIT',
    `This storage costs ${cost} credits and ${credits} are left; get more by transfer`,
  )
}

/** An account gets its starter allowance only with its first transaction. */
function creditsOf({ ledger, key }: Payer): number {
  const { balance, allowance, opened } = accountOf(ledger.state, key)
  return balance + (opened ? allowance : ledger.genesis.starterAllowance)
}

/** The most that earlier purchases could take off the price of the next so many epochs. */
async function prepaid(payer: Payer, className: ClassName, epochs: number): Promise<number> {
  const { genesis, epoch } = payer.ledger
  let credits = 0
  for await (const { bytes, endEpoch } of PURCHASES[className](payer))
    credits += storageCost(genesis, bytes, Math.min(epochs, Math.max(0, endEpoch - epoch.number)))
  return credits
}

/** A file that repeats itself cost less than its size suggests, and so does putting it again. */
async function keepsOneOf({ ledger }: Payer, storage: StorageClass, size: number): Promise<boolean> {
  for await (const file of storage.list())
    if (file.size === size && file.endEpoch > ledger.epoch.number) return true
  return false
}
