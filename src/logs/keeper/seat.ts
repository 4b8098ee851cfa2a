import { distinctKeys, equalBytes, NO_BYTES } from '../../base/bytes.ts'
import { decode } from '../../base/codec.ts'
import { ensure, hasCode, present } from '../../base/errors.ts'
import { Driver, type Host } from '../../consensus/driver.ts'
import { drawTicket, type Election, hasBid } from '../../consensus/terms.ts'
import { Certificate, ConsensusMessage, Ticket, VotingRecord } from '../../generated/consensus.ts'
import { type Ballot, Proposed, type Submission } from '../../generated/log.ts'
import { OPEN_BLOCKS } from '../../ledger/recovery.ts'
import { VoteSender } from '../../ledger/vote-sender.ts'
import { VOTES_SHELF } from '../../ledger/voter.ts'
import type { Database, Shelf } from '../../store/database.ts'
import { parseOutline } from '../chain/blocks.ts'
import { electionAfter, ticketsOf } from '../chain/headers.ts'
import { includesKey } from '../chain/subnets.ts'
import { afterPatiently, sleepPatiently } from '../patience.ts'
import { announce, vote } from '../protocol.ts'
import { newestHeader } from '../quorum.ts'
import { Forwarder } from './forwarding.ts'
import type { Parts } from './parts.ts'
import { Proposals } from './proposals.ts'

const TICK_MS = 250
/** For so long a member leaves a bundle to the proposer, before it starts to time it. */
const TRUST_MS = 1000
/** Votes for a block that has been final for so long show that their sender missed it. */
const LATE_VOTE_MS = 400

export function votingRecords(database: Database): Shelf<VotingRecord> {
  return database.shelf(`${VOTES_SHELF}/log`, VotingRecord)
}

/** This peer's seat on one log's committee, whenever it has one. */
export class Seat {
  readonly #parts: Parts
  readonly #driver: Driver
  readonly #forwarder: Forwarder
  #saved: VotingRecord | undefined
  #sitting: { proposals: Proposals; self: number; since: number } | undefined
  #isTicking = false

  constructor(parts: Parts) {
    this.#parts = parts
    this.#forwarder = new Forwarder(parts.source, parts.mempool)
    this.#saved = votingRecords(parts.source.context.database).get(parts.source.key)
    this.#driver = new Driver(this.#host(), this.#saved?.votes.length ? this.#saved : undefined)
  }

  get election(): Election | undefined {
    return this.#sitting?.proposals.stage.election
  }

  /** A block may be final elsewhere up to this height, for all that this member has voted. */
  get owedHeight(): number {
    const { height = 1, lock, votes = [] } = this.#saved ?? {}
    if (votes.length === 0) return 0
    return lock === undefined ? height - 1 : height
  }

  /** Whether it may have cast votes in this committee that its index has lost. */
  get hasLostVotes(): boolean {
    return this.#saved === undefined && this.#isRecovering
  }

  /** Saves a record with no votes, above every height at which it may have voted. It then sits those out. */
  async skipLostVotes(signal: AbortSignal): Promise<void> {
    const { source, chain } = this.#parts
    const { database, ledger, network } = source.context
    await ledger.recovery.completion(signal)
    await chain.catchUp()
    const newest = Math.max(chain.height, (await newestHeader(source, signal))?.height ?? 0)
    const height = newest + 1 + (source.committee.canSpare(network.self) ? OPEN_BLOCKS : 0)
    const record = { height, round: 0, votes: [] }
    await votingRecords(database).put(source.key, record)
    this.#saved = record
    this.rise()
    this.sit()
  }

  /** The round of this member's latest vote at the next height. */
  get round(): number {
    return this.#saved?.height === this.#parts.chain.height + 1 ? this.#saved.round : 0
  }

  /** Takes the seat that the chain's tip and the ledger give this peer now. */
  sit(): void {
    const { source, chain, mempool } = this.#parts
    const { record, committee, context } = source
    const { tip, termIds } = chain
    const self = committee.indexOf(context.network.self)
    const isOpen = tip?.header.closing
      ? chain.height === record.closedHeight
      : chain.height >= record.closedHeight
    // After a crash, the ledger on disk may be older than the chain.
    if (self === undefined || !isOpen || (tip?.header.epoch ?? 0) > committee.epoch) return this.rise()
    const stage = this.#sitting?.proposals.stage
    if (stage === undefined || stage.tip !== tip) {
      const election = electionAfter(source.id, record.charter, committee, tip?.header)
      const next = { charter: record.charter, election, tip, termIds }
      const proposals = new Proposals(this.#parts, next, () => this.#driver.refresh())
      this.#sitting?.proposals.cancel()
      this.#sitting = { proposals, self, since: performance.now() }
      mempool.prune(election)
      const { signer } = context
      const { leader } = election.term
      const seat = { ...election, height: chain.height + 1, leader, self, signer, values: proposals }
      const mayHaveVoted = this.#isRecovering && seat.height < (this.#saved?.height ?? Infinity)
      this.#driver.sit(mayHaveVoted ? undefined : seat)
    }
    this.#attend()
  }

  rise(): void {
    this.#sitting?.proposals.cancel()
    this.#sitting = undefined
    this.#driver.sit(undefined)
    this.#parts.mempool.prune(undefined)
  }

  /** Throws the reason if a producer's bundle is refused. */
  admit(submission: Submission, sender: Uint8Array): void {
    const { mempool, offenders } = this.#parts
    const { election } = this
    ensure(election !== undefined, 'WRONG_EPOCH', "This peer has no seat on the log's committee now")
    // A member may well forward what has just become final.
    const isForwarded = election.voters.indexOf(sender) !== undefined && submission.forwarded
    if (isForwarded) for (const ticket of ticketsOf(submission)) mempool.addTicket(ticket, election)
    else offenders.ensureWelcome(sender)
    const sentTo = submission.sentTo.filter((member) => member < election.voters.members.length)
    try {
      for (const bundle of submission.bundles) {
        try {
          mempool.addBundle(bundle, sentTo)
        } catch (error) {
          if (isForwarded) continue
          if (!hasCode(error, 'BUSY', 'NO_SPACE')) offenders.note(sender)
          throw error
        }
      }
    } finally {
      this.#attend()
    }
  }

  hear(sender: Uint8Array, { ticket }: Ballot, message: ConsensusMessage): void {
    const { source, chain, mempool } = this.#parts
    const { election } = this
    if (message.height <= chain.height && performance.now() - chain.grewAt > LATE_VOTE_MS)
      source.context.network.notify(sender, announce, source.place(chain.height))
    if (election?.voters.indexOf(sender) === undefined) return
    if (ticket.length > 0) mempool.addTicket(decode(Ticket, ticket, 'ticket'), election)
    this.#driver.receive(sender, message)
  }

  get #isRecovering(): boolean {
    const { source } = this.#parts
    return source.context.ledger.recovery.affects(source.committee.epoch)
  }

  /** Wakes the driver if there is work, and keeps a timer only while bundles wait. */
  #attend(): void {
    const { source, mempool } = this.#parts
    const { proposer } = this.#driver
    if (this.#sitting === undefined || proposer === undefined) return
    const { proposals, since } = this.#sitting
    const { voters } = proposals.stage.election
    const { network, tasks } = source.context
    const isImpatient = ({ arrivedAt }: { arrivedAt: number }): boolean =>
      equalBytes(proposer, network.self) ||
      network.dialer.seemsDown(proposer) ||
      performance.now() - Math.max(since, arrivedAt) >= TRUST_MS
    if (!proposals.closing) this.#forwarder.forward(voters, present(voters.indexOf(proposer)))
    if (proposals.closing || mempool.ready().some(isImpatient)) {
      this.#ownTicket()
      this.#driver.wake()
    }
    if (this.#isTicking || mempool.bundles.size === 0) return
    this.#isTicking = true
    tasks.spawn('minding a mempool', async (signal) => {
      await sleepPatiently(TICK_MS, signal)
      this.#isTicking = false
      mempool.prune(this.election)
      this.#attend()
    })
  }

  /** It is drawn only once the chain is at work. */
  #ownTicket(): Uint8Array {
    const { source, mempool } = this.#parts
    const { self, proposals } = present(this.#sitting)
    const { election } = proposals.stage
    if (hasBid(election.term, self) || proposals.closing) return NO_BYTES
    if (!mempool.tickets.has(self))
      mempool.addTicket(drawTicket(source.context.signer, self, election), election)
    return Ticket.encode(present(mempool.tickets.get(self)).item)
  }

  #decide(value: Uint8Array, certificate: Certificate): void {
    const { source, chain } = this.#parts
    const { network, tasks } = source.context
    const { header, listing } = Proposed.decode(value)
    const block = parseOutline({ header, listing, certificate: Certificate.encode(certificate) })
    const { voters, term } = present(this.election)
    const { height, termStart, holders } = block.header
    // A proposer that called a data store silent would not tell it of its seat either.
    const isAnnouncer =
      voters.proposer(term.leader, certificate.round) === this.#sitting?.self ||
      (height === termStart && includesKey(holders, network.self))
    const stores = [...block.header.stores, ...(chain.tip?.header.stores ?? [])]
    tasks.spawn('saving a block', async () => {
      await chain.append(block)
      if (!isAnnouncer) return
      for (const store of distinctKeys(stores)) {
        if (voters.indexOf(store) === undefined) network.notify(store, announce, source.place(height))
      }
    })
  }

  #host(): Host {
    const { source } = this.#parts
    const { database, network, tasks, log } = source.context
    const sender = new VoteSender(source.context, vote)
    const encoded = new WeakMap<ConsensusMessage, Ballot>()
    return {
      save: (record) => votingRecords(database).put(source.key, (this.#saved = record)),
      send: (member, message) => {
        const ballot = encoded.get(message) ?? {
          log: source.id,
          consensus: ConsensusMessage.encode(message),
          ticket: this.#ownTicket(),
        }
        encoded.set(message, ballot)
        sender.send(member, message, ballot)
      },
      after: afterPatiently,
      ifUnreachable: (member, onFailure) =>
        tasks.spawn("dialling a log's proposer", (signal) =>
          network.dialer.connect(member, signal).catch(onFailure),
        ),
      decide: (value, certificate) => this.#decide(value, certificate),
      fail: (error) => {
        // The next request seats it again.
        this.rise()
        if (!tasks.signal.aborted) log.error({ err: error }, "cannot save a log's vote, and so cannot vote")
      },
    }
  }
}
