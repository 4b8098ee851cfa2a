import { MiB, toHex } from '../base/bytes.ts'
import { ensure } from '../base/errors.ts'
import { type Moment, Waiting } from '../consensus/overdue.ts'
import { isOutstanding, isTrueTicket } from '../consensus/terms.ts'
import type { Ticket } from '../generated/consensus.ts'
import type { Chain } from './chain/chain.ts'
import { isTimely, type Transaction } from './chain/transactions.ts'
import { accounts, openAccount } from './rules/accounts.ts'

export interface Pending<T> {
  item: T
  waiting: Waiting
}

const MAX_BYTES = 32 * MiB
const MAX_TRANSACTIONS = 8192
const STAKERS_SCALE = 2
const MAX_BYTES_PER_SENDER = 4 * MiB
const MAX_PER_SENDER = { sender: 16, member: 256 }
const NO_LOAD = { count: 0, bytes: 0 }

/** A member's verified transactions and tickets that wait for a block, oldest first. */
export class Mempool {
  readonly transactions = new Map<string, Pending<Transaction>>()
  /** By member. */
  readonly tickets = new Map<number, Pending<Ticket>>()
  readonly #chain: Chain
  /** By sender. */
  readonly #loads = new Map<string, typeof NO_LOAD>()
  #bytes = 0

  constructor(chain: Chain) {
    this.#chain = chain
  }

  get now(): Moment {
    return { ms: performance.now(), height: this.#chain.height }
  }

  /**
   * Returns whether the transaction is new and timely, and throws if it is refused. One that a member
   * has forwarded is owed a block, so its sender may have more waiting.
   */
  addTransaction(transaction: Transaction, origin: 'sender' | 'member'): boolean {
    const { state, height, rulebook } = this.#chain
    if (this.transactions.has(transaction.id) || !isTimely(state, transaction, height + 1)) return false
    const { sender, bytes, calls } = transaction
    const known = accounts.get(state, toHex(sender)) !== undefined || calls[0]?.type === openAccount.name
    ensure(known, 'NO_CREDIT', 'The sender has no account')
    const own = this.#loads.get(toHex(sender)) ?? NO_LOAD
    const withinShare = own.count < MAX_PER_SENDER[origin] && own.bytes + bytes.length <= MAX_BYTES_PER_SENDER
    ensure(withinShare, 'BUSY', "Too many of this sender's transactions are waiting")
    const scale = this.#isStaker(sender) ? STAKERS_SCALE : 1
    const hasRoom =
      this.transactions.size < scale * MAX_TRANSACTIONS && this.#bytes + bytes.length <= scale * MAX_BYTES
    // Members are few, and epochs hang on their calls.
    ensure(
      hasRoom || this.#chain.committee.indexOf(sender) !== undefined,
      'BUSY',
      'Too many transactions are waiting',
    )
    rulebook.verify(state, transaction)
    this.transactions.set(transaction.id, { item: transaction, waiting: new Waiting(this.now) })
    this.#count(transaction)
    return true
  }

  /** Returns whether the ticket is new and for this term, and throws if it is false. */
  addTicket(ticket: Ticket): boolean {
    const { election, rulebook } = this.#chain
    const { member } = ticket
    if (!isOutstanding(election.term, ticket) || this.tickets.has(member)) return false
    ensure(isTrueTicket(rulebook.verifier, election, ticket), 'UNAUTHORIZED', 'A ticket is false')
    this.tickets.set(member, { item: ticket, waiting: new Waiting(this.now) })
    return true
  }

  /** Oldest first, but stakers before all others: epochs hang on their calls, and accounts are cheap. */
  inOrder(): Transaction[] {
    return [...this.transactions.values()]
      .map(({ item }) => ({ item, rank: this.#isStaker(item.sender) ? 0 : 1 }))
      .sort((a, b) => a.rank - b.rank)
      .map(({ item }) => item)
  }

  /** Drops what the chain now holds, or never can. */
  prune(): void {
    const { state, height, election } = this.#chain
    this.#bytes = 0
    this.#loads.clear()
    for (const [id, { item }] of this.transactions) {
      if (isTimely(state, item, height + 1)) this.#count(item)
      else this.transactions.delete(id)
    }
    for (const [member, { item }] of this.tickets) {
      if (!isOutstanding(election.term, item)) this.tickets.delete(member)
    }
  }

  #count({ sender, bytes }: Transaction): void {
    this.#bytes += bytes.length
    const own = this.#loads.get(toHex(sender)) ?? NO_LOAD
    this.#loads.set(toHex(sender), { count: own.count + 1, bytes: own.bytes + bytes.length })
  }

  #isStaker(sender: Uint8Array): boolean {
    const { state, committee } = this.#chain
    return committee.indexOf(sender) !== undefined || accounts.getOrBlank(state, toHex(sender)).stake > 0
  }
}
