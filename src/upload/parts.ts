// A put buys storage part by part: a blob, a lease of chunks, or a stripe's lease.

export interface Part {
  /** In its service's table on the ledger. */
  key: string
  /** About how many of the file's bytes it holds. */
  size: number
  /** With redundancy: what the ledger charges for. */
  storedBytes: number
}

export interface Purchase extends Part {
  /** Whether its holders have it already, for another owner. */
  isHeld?: boolean
  /** Pays for whichever epochs this peer has not yet paid. It is kept for the whole put, so it must hold no data. */
  buy(endEpoch: number, signal: AbortSignal): Promise<void>
}

/** Decides for how long a part is bought, and buys it. */
export type Payment = (purchase: Purchase, signal: AbortSignal) => Promise<void>

export function paymentUntil(endEpoch: number): Payment {
  return (purchase, signal) => purchase.buy(endEpoch, signal)
}

/** A put's storage, which is bought for a short while until its file is published. */
export interface ProvisionalLease {
  pay: Payment
  /** To be called once all parts are stored, before the publication. Resolves to the epoch until which all are paid. */
  settle(): Promise<number>
}

export interface OwnPart extends Part {
  endEpoch: number
  /** Whether a published file needs it. */
  isUsed: boolean
}

/** The parts of one class that this peer has paid for, and that have not expired. */
export interface OwnParts {
  get(key: string): OwnPart | undefined
  all(): AsyncIterable<OwnPart>
  /** Ends the storage of up to `PARTS_PER_RELEASE` unused parts, as far as the ledger lets it. */
  release(parts: readonly OwnPart[]): Promise<void>
}

export const PARTS_PER_RELEASE = 256

export function earliestEnd(parts: readonly OwnPart[]): number {
  return Math.min(...parts.map(({ endEpoch }) => endEpoch))
}

/**
 * Makes two ledger calls, of which the second fails unless the first has been made. They share a transaction
 * unless that is full, and only then is the second made again.
 */
export async function submitTogether(first: () => Promise<void>, second: () => Promise<void>): Promise<void> {
  const [, hasFollowed] = await Promise.all([
    first(),
    second().then(
      () => true,
      () => false,
    ),
  ])
  if (!hasFollowed) await second()
}
