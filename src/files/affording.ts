import { ensure } from '../base/errors.ts'
import type { Ledger } from '../ledger/ledger.ts'
import { accountOf } from '../ledger/rules/accounts.ts'
import { storageCost } from '../ledger/rules/payments.ts'
import type { StorageClass } from './storage-class.ts'

export interface Payer {
  ledger: Ledger
  key: Uint8Array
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
    cost <= credits + (await prepaid(payer, storage, epochs)) || (await keepsOneOf(payer, storage, size)),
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
async function prepaid(payer: Payer, storage: StorageClass, epochs: number): Promise<number> {
  const { genesis, epoch } = payer.ledger
  let credits = 0
  for await (const { storedBytes, endEpoch } of storage.purchases())
    credits += storageCost(genesis, storedBytes, Math.min(epochs, Math.max(0, endEpoch - epoch.number)))
  return credits
}

/** A file that repeats itself cost less than its size suggests, and so does putting it again. */
async function keepsOneOf({ ledger }: Payer, storage: StorageClass, size: number): Promise<boolean> {
  for await (const file of storage.list())
    if (file.size === size && file.endEpoch > ledger.epoch.number) return true
  return false
}
