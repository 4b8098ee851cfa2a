import { equalBytes, MiB, toHex } from '../../base/bytes.ts'
import { ensure } from '../../base/errors.ts'
import { sum } from '../../base/lists.ts'
import { type Moment, Waiting } from '../../consensus/overdue.ts'
import { type Election, isOutstanding, isTrueTicket } from '../../consensus/terms.ts'
import type { Ticket } from '../../generated/consensus.ts'
import type { Bundle, Listing } from '../../generated/log.ts'
import { splitId } from '../ids.ts'
import { MAX_BATCH_BUNDLES, MAX_BATCH_TRANSACTIONS, maxBodyBytes } from '../limits.ts'
import { patientNow } from '../patience.ts'
import { checkBundle, type CheckedBundle, copyOf } from '../records/bundles.ts'
import type { Chain } from './chain.ts'

export interface Pending<T> {
  item: T
  waiting: Waiting
  arrivedAt: number
  /** The members that should have it without being told. */
  sentTo: Set<number>
}

/** The bytes that all of a peer's mempools may still take. */
export interface Allowance {
  bytes: number
}

export const ALL_MEMPOOLS_BYTES = 128 * MiB
const MAX_BYTES = 8 * MiB
const MAX_BUNDLES = 1024
const LIFETIME_MS = 60_000
/** A bundle behind a gap in its nonces may never be final or paid for, so it gets only a part of the room. */
const STRANDED_SHARE = 1 / 4

/** What a block has taken so far. */
interface Filling {
  runs: readonly Listing.Run[]
  bytes: number
}

function keyOf(stream: Uint8Array, nonce: number): string {
  return `${toHex(stream)}/${nonce}`
}

/** What waits for a block of one log. */
export class Mempool {
  readonly bundles = new Map<string, Pending<CheckedBundle>>()
  /** By member. */
  readonly tickets = new Map<number, Pending<Ticket>>()
  readonly #chain: Chain
  readonly #allowance: Allowance
  #bytes = 0

  constructor(chain: Chain, allowance: Allowance) {
    this.#chain = chain
    this.#allowance = allowance
  }

  get now(): Moment {
    return { ms: patientNow(), height: this.#chain.height }
  }

  /** Passes over a duplicate, and throws the reason for any other refusal. */
  addBundle(bundle: Bundle, sentTo: readonly number[]): void {
    const { stream, firstNonce, seal } = bundle
    const { basics } = this.#chain.source
    const twin = this.bundles.get(keyOf(stream, firstNonce))
    if (twin !== undefined && equalBytes(twin.item.seal, seal)) return

    ensure(
      twin === undefined && firstNonce >= this.#chain.nextNonce(stream),
      'INVALID_INPUT',
      `The transaction is a replay: its stream has used nonce ${firstNonce}`,
    )
    const item = checkBundle(basics, copyOf(bundle))
    ensure(
      item.bytes <= this.#leaseLeft,
      'NO_SPACE',
      `The log has reached its size of ${basics.charter.size} bytes; create a larger one`,
    )
    const share = this.#followsOn(item) ? 1 : STRANDED_SHARE
    const bytesLeft = Math.min(
      share * MAX_BYTES - this.#bytes,
      this.#allowance.bytes - (1 - share) * ALL_MEMPOOLS_BYTES,
    )
    const hasRoom = this.bundles.size < share * MAX_BUNDLES && item.bytes <= bytesLeft
    ensure(hasRoom, 'BUSY', "The log's mempool is full; try again shortly")
    this.bundles.set(keyOf(stream, firstNonce), this.#pending(item, sentTo))
    this.#count(item.bytes)
  }

  /** Returns whether it is true and new. */
  addTicket(ticket: Ticket, election: Election): boolean {
    if (this.tickets.has(ticket.member) || !isOutstanding(election.term, ticket)) return false
    if (!isTrueTicket(this.#chain.source.basics.verifier, election, ticket)) return false
    this.tickets.set(ticket.member, this.#pending(ticket, []))
    return true
  }

  nextNonce(stream: Uint8Array): number {
    return this.#chain.nextNonce(stream)
  }

  holds(id: Uint8Array): boolean {
    const { stream, nonce } = splitId(id)
    return [...this.bundles.values()].some(
      ({ item }) =>
        nonce >= item.firstNonce && nonce < item.firstNonce + item.count && equalBytes(item.stream, stream),
    )
  }

  /** The bundles that come next and fit in a block after `filling`, the streams taking turns. */
  ready(filling: Filling = { runs: [], bytes: 0 }): Pending<CheckedBundle>[] {
    const taken = new Map(filling.runs.map((run) => [toHex(run.stream), run.firstNonce + run.count]))
    const queue = [...this.bundles.values()].filter(
      ({ item }) => item.firstNonce === (taken.get(toHex(item.stream)) ?? this.#chain.nextNonce(item.stream)),
    )
    const { shards } = this.#chain.source.context.ledger.genesis
    let bytesLeft = Math.min(maxBodyBytes(shards), this.#leaseLeft) - filling.bytes
    let countLeft = MAX_BATCH_TRANSACTIONS - sum(filling.runs.map(({ count }) => count))
    const ready: Pending<CheckedBundle>[] = []
    for (const pending of queue) {
      const { stream, firstNonce, count, bytes } = pending.item
      if (bytes > bytesLeft || count > countLeft || filling.runs.length + ready.length >= MAX_BATCH_BUNDLES)
        continue
      ready.push(pending)
      bytesLeft -= bytes
      countLeft -= count
      const following = this.bundles.get(keyOf(stream, firstNonce + count))
      if (following !== undefined) queue.push(following)
    }
    return ready
  }

  /** Drops what is final, can never be, or has waited too long. Without an election, it drops all. */
  prune(election: Election | undefined): void {
    for (const [key, { item, arrivedAt }] of this.bundles) {
      const stays =
        election !== undefined &&
        item.firstNonce >= this.#chain.nextNonce(item.stream) &&
        item.bytes <= this.#leaseLeft &&
        performance.now() - arrivedAt < LIFETIME_MS
      if (stays) continue
      this.bundles.delete(key)
      this.#count(-item.bytes)
    }
    for (const [member, { item }] of this.tickets) {
      if (!isOutstanding(election?.term, item)) this.tickets.delete(member)
    }
  }

  #followsOn({ stream, firstNonce }: Bundle): boolean {
    let next = this.#chain.nextNonce(stream)
    while (next < firstNonce) next += this.bundles.get(keyOf(stream, next))?.item.count ?? Infinity
    return next === firstNonce
  }

  get #leaseLeft(): number {
    return this.#chain.source.basics.charter.size - (this.#chain.tip?.header.totalBytes ?? 0)
  }

  #pending<T>(item: T, sentTo: readonly number[]): Pending<T> {
    return { item, waiting: new Waiting(this.now), arrivedAt: performance.now(), sentTo: new Set(sentTo) }
  }

  #count(bytes: number): void {
    this.#bytes += bytes
    this.#allowance.bytes -= bytes
  }
}
