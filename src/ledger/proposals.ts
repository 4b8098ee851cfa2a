import { equalBytes, NO_BYTES, toHex } from '../base/bytes.ts'
import { decodeExactly } from '../base/codec.ts'
import { ensure, hasCode } from '../base/errors.ts'
import type { Logger } from '../base/tasks.ts'
import { ROUNDS_THAT_OWE } from '../consensus/overdue.ts'
import type { Values } from '../consensus/replica.ts'
import { isTrueTicket } from '../consensus/terms.ts'
import { Block } from '../generated/ledger.ts'
import { blockIdOf, type Contents, encodeBody, headerOf, parseBody, Room } from './chain/blocks.ts'
import type { Chain, Outcome } from './chain/chain.ts'
import type { Mempool } from './mempool.ts'

/** Makes and judges the blocks proposed at one height. */
export class Proposals implements Values {
  readonly #chain: Chain
  readonly #mempool: Mempool
  readonly #log: Logger
  readonly #stepsDown: () => boolean
  #latest: Outcome | undefined

  constructor(chain: Chain, mempool: Mempool, log: Logger, stepsDown: () => boolean) {
    this.#stepsDown = stepsDown
    this.#chain = chain
    this.#mempool = mempool
    this.#log = log
  }

  idOf(value: Uint8Array): Uint8Array | undefined {
    try {
      // An id must fix the value's every byte: a padded one could be too large to propose again.
      const block = decodeExactly(Block, value, 'block')
      headerOf(block)
      return block.certificate.length === 0 ? blockIdOf(block.header) : undefined
    } catch {
      return undefined
    }
  }

  create(round: number): Uint8Array | undefined {
    const room = new Room()
    const transactions = this.#mempool.inOrder().filter((item) => room.take(item))
    if (round === 0 && transactions.length === 0) return undefined
    // Everyone votes against an empty block in round 0 at once, and the next round's block ends the term.
    if (round === 0 && this.#stepsDown()) transactions.length = 0
    const contents = { transactions, tickets: [...this.#mempool.tickets.values()].map(({ item }) => item) }
    try {
      const { header, body } = (this.#latest = this.#chain.execute(round, contents, encodeBody(contents)))
      return Block.encode({ header, body, certificate: NO_BYTES })
    } catch (error) {
      if (!hasCode(error, 'BUSY')) this.#log.error({ err: error }, 'cannot make a block')
      return undefined
    }
  }

  accepts(value: Uint8Array, round: number): boolean {
    try {
      this.#judge(Block.decode(value), round)
      return true
    } catch (error) {
      this.#log.info({ err: error }, `voting against block ${this.#chain.height + 1} in round ${round}`)
      return false
    }
  }

  /** The outcome of this block, if it has been worked out already. */
  outcomeOf({ header }: Block): Outcome | undefined {
    return this.#latest && equalBytes(this.#latest.header, header) ? this.#latest : undefined
  }

  #judge(block: Block, round: number): void {
    const contents = parseBody(block.body)
    const room = new Room()
    ensure(round > 0 || contents.transactions.length > 0, 'INVALID_INPUT', 'An idle chain makes no blocks')
    ensure(
      contents.transactions.every((transaction) => room.take(transaction)),
      'TOO_LARGE',
      'The block is overfull',
    )
    if (round < ROUNDS_THAT_OWE) this.#ensureNothingOwed(contents, room, round)
    if (this.outcomeOf(block) !== undefined && headerOf(block).round === round) return
    this.#verify(contents)
    const outcome = this.#chain.execute(round, contents, block.body)
    ensure(
      equalBytes(outcome.header, block.header),
      'INVALID_INPUT',
      "The block's header is not what its body gives",
    )
    this.#latest = outcome
  }

  #verify({ tickets, transactions }: Contents): void {
    const { rulebook, election, state } = this.#chain
    for (const ticket of tickets) {
      const known = this.#mempool.tickets.get(ticket.member)?.item
      const holds =
        (known && equalBytes(known.proof, ticket.proof)) || isTrueTicket(rulebook.verifier, election, ticket)
      ensure(holds, 'UNAUTHORIZED', 'A ticket is false')
    }
    for (const transaction of transactions) {
      const known = this.#mempool.transactions.get(transaction.id)?.item
      if (!known || !equalBytes(known.signature, transaction.signature)) rulebook.verify(state, transaction)
    }
  }

  #ensureNothingOwed({ tickets, transactions }: Contents, room: Room, round: number): void {
    const { committee, election } = this.#chain
    const { now } = this.#mempool
    const proposer = committee.keyOf(committee.proposer(election.term.leader, round))
    const held = new Set<string | number>([
      ...tickets.map(({ member }) => member),
      ...transactions.map(({ id }) => id),
    ])
    const owed =
      [...this.#mempool.tickets].some(
        ([member, { waiting }]) => !held.has(member) && waiting.isOwedBy(proposer, now),
      ) ||
      [...this.#mempool.transactions].some(
        ([id, { item, waiting }]) => !held.has(id) && room.fits(item) && waiting.isOwedBy(proposer, now),
      )
    ensure(!owed, 'UNAUTHORIZED', `The proposer ${toHex(proposer)} leaves out what is overdue`)
  }
}
