import { ensure, hasCode, present } from '../../base/errors.ts'
import { inGroupsOf } from '../../base/lists.ts'
import { sleep } from '../../base/signals.ts'
import type { Ledger } from '../../ledger/ledger.ts'
import { storageCost } from '../../ledger/rules/payments.ts'
import type { OwnParts, Purchase } from '../../upload/parts.ts'

/** The ledger refunds nothing, so a put buys no more than this until its file is published. */
export const PROVISIONAL_EPOCHS = 3
const RENEWED_AT_ONCE = 1024
const RETRY_MS = 1000

interface Claim {
  purchase: Purchase
  /** Unset until its first payment is final. */
  paidUntil?: number
}

/** The parts of one running put. It buys each for a short while, and renews them for as long as the put runs. */
export class PutLease {
  /** Where the finished file will end. */
  readonly endEpoch: number
  /** What one epoch costs for all the parts so far. */
  price = 0
  readonly #ledger: Ledger
  readonly #own: OwnParts
  readonly #claims = new Map<string, Claim>()
  readonly #unnoted: string[] = []
  #paidUntil = Infinity
  #renewing: Promise<void> | undefined
  #isSettled = false

  constructor(ledger: Ledger, own: OwnParts, endEpoch: number) {
    this.#ledger = ledger
    this.#own = own
    this.endEpoch = endEpoch
  }

  get provisionalEnd(): number {
    return Math.min(this.endEpoch, this.#ledger.epoch.number + PROVISIONAL_EPOCHS)
  }

  get keys(): Iterable<string> {
    return this.#claims.keys()
  }

  /** What the parts so far still cost, up to the file's end. */
  get debt(): number {
    const { genesis, epoch } = this.#ledger
    let credits = 0
    for (const { purchase, paidUntil } of this.#claims.values()) {
      const isPaying = paidUntil === undefined || this.#renewing !== undefined
      const from = isPaying ? (this.#own.get(purchase.key)?.endEpoch ?? 0) : paidUntil
      const epochs = this.endEpoch - Math.max(epoch.number, from)
      credits += storageCost(genesis, purchase.storedBytes, Math.max(0, epochs))
    }
    return credits
  }

  get hasUnnoted(): boolean {
    return this.#unnoted.length > 0
  }

  has(key: string): boolean {
    return this.#claims.has(key)
  }

  /** Makes it one of this put's parts. Nothing is paid yet. */
  claim(purchase: Purchase): void {
    if (this.has(purchase.key)) return
    this.#claims.set(purchase.key, { purchase })
    this.price += storageCost(this.#ledger.genesis, purchase.storedBytes, 1)
  }

  async buy(purchase: Purchase, signal: AbortSignal): Promise<void> {
    const claim = present(this.#claims.get(purchase.key))
    this.#unnoted.push(purchase.key)
    await purchase.buy(this.provisionalEnd, signal)
    // A part that is bought again may have been deleted meanwhile, and so end sooner than it did.
    claim.paidUntil = Math.min(claim.paidUntil ?? Infinity, this.#own.get(purchase.key)?.endEpoch ?? Infinity)
    this.#paidUntil = Math.min(this.#paidUntil, claim.paidUntil)
  }

  /** The keys of the parts that it has begun to buy since the last call. */
  takeBought(): string[] {
    return this.#unnoted.splice(0)
  }

  /** Ends only by throwing: when `signal` fires, or the parts cannot be kept. */
  async keepAlive(signal: AbortSignal): Promise<never> {
    const isDue = (): boolean => !this.#isSettled && this.#paidUntil < this.provisionalEnd
    for (;;) {
      await this.#ledger.updates.until(isDue, signal)
      try {
        await (this.#renewing = this.#renew(signal).finally(() => (this.#renewing = undefined)))
      } catch (error) {
        if (!hasCode(error, 'UNAVAILABLE', 'TIMEOUT', 'BUSY')) throw error
        await sleep(RETRY_MS, signal)
      }
    }
  }

  /** Stops renewing, so that a part that lapses from now on makes the publication fail. */
  async settle(): Promise<number> {
    this.#isSettled = true
    await this.#renewing
    this.#ensureUnbroken(true)
    return Math.min(this.#paidUntil, this.endEpoch)
  }

  async #renew(signal: AbortSignal): Promise<void> {
    const endEpoch = this.provisionalEnd
    const claims = [...this.#claims.values()]
    const due = claims.filter(({ paidUntil = Infinity }) => paidUntil < endEpoch)
    for (const batch of inGroupsOf(RENEWED_AT_ONCE, due)) {
      // A part that has expired or been deleted would be bought anew, though its holders may have dropped it.
      const areAllLive = (): boolean => batch.every(({ purchase }) => this.#own.get(purchase.key))
      let stayedLive = areAllLive()
      this.#ensureUnbroken(stayedLive)
      const stopListening = this.#ledger.updates.listen(() => (stayedLive &&= areAllLive()))
      await Promise.all(batch.map(({ purchase }) => purchase.buy(endEpoch, signal))).finally(stopListening)
      this.#ensureUnbroken(stayedLive)
      for (const claim of batch) claim.paidUntil = endEpoch
    }
    this.#paidUntil = [...this.#claims.values()].reduce(
      (earliest, { paidUntil = Infinity }) => Math.min(earliest, paidUntil),
      Infinity,
    )
  }

  #ensureUnbroken(stayedLive: boolean): void {
    ensure(
      stayedLive && this.#ledger.epoch.number < this.#paidUntil,
      'EXPIRED',
      'Part of the file expired or was deleted before the put could finish; put it again',
    )
  }
}
