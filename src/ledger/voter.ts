import { NO_BYTES } from '../base/bytes.ts'
import { Changes } from '../base/changes.ts'
import { after } from '../base/clock.ts'
import { decode } from '../base/codec.ts'
import { hasCode } from '../base/errors.ts'
import { sleep } from '../base/signals.ts'
import { Driver, type Host } from '../consensus/driver.ts'
import { drawTicket, hasBid } from '../consensus/terms.ts'
import { Certificate, ConsensusMessage, Ticket, VotingRecord } from '../generated/consensus.ts'
import { Block, type VoterMessage } from '../generated/ledger.ts'
import { parseBody } from './chain/blocks.ts'
import { parseTransaction, type Transaction } from './chain/transactions.ts'
import type { Follower } from './follower.ts'
import { forwardOverdue, mayFallOverdue } from './forwarding.ts'
import { Mempool } from './mempool.ts'
import { Pace } from './pace.ts'
import type { Parts } from './parts.ts'
import { Proposals } from './proposals.ts'
import { blocksTopic, forward, ticketsTopic, transactionsTopic, vote } from './protocol.ts'
import type { Recovery } from './recovery.ts'
import { VoteSender } from './vote-sender.ts'

/** Must outlive everything else in a data folder: a member that forgot its votes could vote twice. */
export const VOTES_SHELF = 'votes'
const RECORD_KEY = 'ledger'
const SAVE_RETRY_MS = 500

/** This peer's seat on the committee, whenever it has one. */
export class Voter {
  readonly #parts: Parts
  readonly #follower: Follower
  readonly #recovery: Recovery
  readonly #driver: Driver
  readonly #mempool: Mempool
  readonly #pace: Pace
  readonly #arrivals = new Changes()
  #proposals: Proposals | undefined
  #leaveTopics: (() => void)[] = []
  #couldNotSave = false

  constructor(parts: Parts, follower: Follower, recovery: Recovery) {
    const records = parts.database.shelf(VOTES_SHELF, VotingRecord)
    this.#parts = parts
    this.#follower = follower
    this.#recovery = recovery
    this.#mempool = new Mempool(parts.chain)
    this.#pace = new Pace(parts)
    this.#driver = new Driver(
      this.#host((record) => records.put(RECORD_KEY, record)),
      records.get(RECORD_KEY),
    )
  }

  /** Whether the next block may already be final at another member. */
  get locked(): boolean {
    return this.#driver.locked
  }

  async start(): Promise<void> {
    const { chain, network, tasks } = this.#parts
    const isMember = (peer: Uint8Array): boolean => chain.committee.indexOf(peer) !== undefined
    await network.serve(vote, (message, { peer }) => this.#hear(peer, message), isMember)
    await network.serve(forward, (body) => this.#takeForwarded(body), isMember)
    chain.updates.listen(() => {
      this.#pace.noteBlock()
      this.#sit()
    })
    this.#recovery.confirmations.listen(() => this.#sit())
    tasks.signal.addEventListener('abort', () => this.#driver.sit(undefined))
    tasks.whenever(
      this.#arrivals,
      () =>
        isMember(network.self) &&
        (this.#couldNotSave || mayFallOverdue(this.#parts, this.#mempool, this.#driver.proposer)),
      'forwarding',
      (signal) =>
        this.#couldNotSave ? sleep(SAVE_RETRY_MS, signal).then(() => this.#sitAgain()) : this.#forward(),
    )
    this.#sit()
  }

  /** Returns whether the transaction is new, and throws if it is refused. */
  admit(transaction: Transaction, origin: 'sender' | 'member' = 'sender'): boolean {
    this.#parts.chain.committee.seatOf(this.#parts.network.self)
    const isNew = this.#mempool.addTransaction(transaction, origin)
    // Waking a moment later lets transactions that arrive together share a block.
    if (isNew) setImmediate(() => this.#wakeIfNeeded())
    return isNew
  }

  #sit(): void {
    const { chain, network, signer, log, tasks } = this.#parts
    const self = tasks.signal.aborted ? undefined : chain.committee.indexOf(network.self)
    this.#couldNotSave = false
    this.#mempool.prune()
    this.#joinTopics(self !== undefined)
    if (self === undefined || !this.#recovery.isComplete) return this.#driver.sit(undefined)

    const { election } = chain
    if (!hasBid(election.term, self) && !this.#mempool.tickets.has(self)) {
      const ticket = drawTicket(signer, self, election)
      this.#mempool.addTicket(ticket)
      network.gossip.publish(ticketsTopic, Ticket.encode(ticket))
    }
    const values = (this.#proposals = new Proposals(
      chain,
      this.#mempool,
      log,
      () => this.#pace.shouldStepDown,
    ))
    const { voters, term } = election
    this.#driver.sit({
      chain: election.chain,
      height: chain.height + 1,
      voters,
      leader: term.leader,
      self,
      signer,
      values,
    })
    this.#wakeIfNeeded()
    this.#forward()
  }

  /** A new block may have seated it meanwhile. */
  #sitAgain(): void {
    if (this.#couldNotSave) this.#sit()
  }

  #wakeIfNeeded(): void {
    if (this.#mempool.transactions.size > 0) this.#driver.wake()
    this.#arrivals.announce()
  }

  #forward(): void {
    const { proposer } = this.#driver
    if (proposer !== undefined) forwardOverdue(this.#parts, this.#mempool, proposer)
  }

  #joinTopics(seated: boolean): void {
    const { gossip } = this.#parts.network
    if (!seated) for (const leave of this.#leaveTopics.splice(0)) leave()
    else if (this.#leaveTopics.length === 0) {
      this.#leaveTopics = [
        gossip.join(transactionsTopic, (bytes) => this.admit(parseTransaction(bytes))),
        gossip.join(ticketsTopic, (bytes) => this.#takeTicket(decode(Ticket, bytes, 'ticket'))),
      ]
    }
  }

  #takeTicket(ticket: Ticket): boolean {
    const isNew = this.#mempool.addTicket(ticket)
    if (!isNew) return false
    this.#driver.refresh()
    this.#arrivals.announce()
    return true
  }

  #hear(sender: Uint8Array, { consensus, ticket }: VoterMessage): null {
    const message = decode(ConsensusMessage, consensus, 'vote')
    this.#pace.noteHeard(sender, message)
    this.#follower.hint(sender, message.height - 1)
    if (ticket.length > 0) this.#takeTicket(decode(Ticket, ticket, 'ticket'))
    this.#driver.receive(sender, message)
    return null
  }

  #takeForwarded(body: Uint8Array): null {
    const { tickets, transactions } = parseBody(body)
    for (const ticket of tickets) this.#takeTicket(ticket)
    for (const transaction of transactions) {
      try {
        this.admit(transaction, 'member')
      } catch (error) {
        // These two say nothing of the rest; anything else is the forwarder's fault.
        if (!hasCode(error, 'BUSY', 'NO_CREDIT')) throw error
      }
    }
    return null
  }

  #decide(value: Uint8Array, certificate: Certificate): void {
    const { chain, network, tasks } = this.#parts
    const block = { ...Block.decode(value), certificate: Certificate.encode(certificate) }
    network.gossip.publish(blocksTopic, Block.encode(block))
    const outcome = this.#proposals?.outcomeOf(block)
    tasks.spawn('saving a block', () => {
      if (outcome === undefined) chain.append(block)
      else chain.commit(outcome, block.certificate)
    })
  }

  #host(saveRecord: (record: VotingRecord) => Promise<void>): Host {
    const { chain, database, network, tasks, log } = this.#parts
    const sender = new VoteSender(this.#parts, vote)
    return {
      // The previous block goes first: a record above the chain's height would bar us from voting.
      save: async (record) => {
        await chain.flush()
        database.noteHeight(record.height)
        await saveRecord(record)
      },
      send: (member, message) => {
        const ticket = this.#mempool.tickets.get(chain.committee.indexOf(network.self) ?? -1)?.item
        const consensus = ConsensusMessage.encode(message)
        this.#pace.noteSent(message)
        sender.send(member, message, { consensus, ticket: ticket ? Ticket.encode(ticket) : NO_BYTES })
      },
      after,
      ifUnreachable: (member, callback) => {
        tasks.spawn('dialling the proposer', (signal) =>
          network.dialer.connect(member, signal).catch(callback),
        )
      },
      decide: (value, certificate) => this.#decide(value, certificate),
      fail: (error) => {
        this.#couldNotSave = true
        this.#arrivals.announce()
        if (!tasks.signal.aborted) log.error({ err: error }, 'cannot save a vote, and so cannot vote')
      },
    }
  }
}
