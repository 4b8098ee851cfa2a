import { equalBytes, NO_BYTES } from '../base/bytes.ts'
import type { Signer } from '../crypto/signatures.ts'
import {
  type Candidate,
  type Certificate,
  type ConsensusMessage,
  type Proposal,
  Step,
  type Vote,
  type VotingRecord,
} from '../generated/consensus.ts'
import { lockAllows } from './locking.ts'
import { Progress } from './progress.ts'
import { certifies, isTrueVote, signVote, type Slot, Tally } from './votes.ts'

/** What a chain knows about the values of one height. */
export interface Values {
  /** The hash that votes name, or `undefined` for bytes that are no whole value. */
  idOf(value: Uint8Array): Uint8Array | undefined
  /** A new value, or `undefined` if there is none yet. After round 0 an empty one beats none. */
  create(round: number): Uint8Array | undefined
  /** Whether to vote for a value that is new in `round`. */
  accepts(value: Uint8Array, round: number): boolean
}

export interface Seat extends Slot {
  /** This member's index. */
  readonly self: number
  readonly leader: number
  readonly signer: Signer
  readonly values: Values
}

export interface Timer {
  kind: 'proposal' | 'candidates' | 'prevotes' | 'precommits' | 'repeat'
  round: number
}

/** To be carried out in order: a `save` is on disk before anything after it is done. */
export type Action =
  | { type: 'save'; record: VotingRecord }
  | { type: 'send'; to: number[]; message: ConsensusMessage }
  | { type: 'wait'; timer: Timer; ms: number }
  | { type: 'decide'; value: Uint8Array; certificate: Certificate }

interface Round {
  proposal?: Proposal & { valueId: Uint8Array }
  tallies: Record<Step, Tally>
  started: Set<Timer['kind']>
  expired: Set<Timer['kind']>
}

const FIRST_WAIT_MS = { proposal: 1500, candidates: 50, prevotes: 300, precommits: 300, repeat: 500 }
const MAX_WAIT_FACTOR = 20
// Messages for other rounds only show how far their sender has come, which bounds our memory.
const ROUNDS_KEPT = 2

/** One member's part in deciding one height. Events go in, actions come out. */
export class Replica {
  readonly #seat: Seat
  readonly #record: VotingRecord
  readonly #progress: Progress
  readonly #rounds = new Map<number, Round>()
  #actions: Action[] = []
  #awake = false
  #repeating = false
  #decided = false

  /** `saved` is this member's record of the same height, from before a restart. */
  constructor(seat: Seat, saved?: VotingRecord) {
    this.#seat = seat
    this.#record = { height: seat.height, round: 0, votes: [], ...saved }
    this.#progress = new Progress(seat.voters)
    for (const vote of this.#record.votes) this.#count(seat.self, vote)
  }

  get proposer(): number {
    return this.#seat.voters.proposer(this.#seat.leader, this.#record.round)
  }

  /** Whether this member's precommit may already be part of a certificate. */
  get locked(): boolean {
    return this.#record.lock !== undefined
  }

  /** The chain has work, or more than it had. */
  wake(): Action[] {
    this.#awake = true
    return this.advance()
  }

  receive(sender: number, { proposal, votes, candidate }: ConsensusMessage): Action[] {
    for (const vote of votes) this.#takeVote(sender, vote)
    this.#catchUp()
    if (proposal !== undefined) this.#takeProposal(sender, proposal)
    if (candidate !== undefined) this.#takeCandidate(candidate)
    return this.advance()
  }

  expire({ kind, round }: Timer): Action[] {
    if (kind === 'repeat') this.#repeat()
    else this.#rounds.get(round)?.expired.add(kind)
    return this.advance()
  }

  /** Applies the rules until none applies. */
  advance(): Action[] {
    while (!this.#decided && (this.#decide() || this.#takeStep()));
    if (!this.#decided && !this.#repeating && this.#record.votes.length > 0) {
      this.#repeating = true
      this.#actions.push({ type: 'wait', timer: { kind: 'repeat', round: 0 }, ms: FIRST_WAIT_MS.repeat })
    }
    return this.#actions.splice(0)
  }

  #takeStep(): boolean {
    this.#adoptCandidates()
    return this.#propose() || this.#prevote() || this.#precommit() || this.#leaveRound()
  }

  #propose(): boolean {
    const { round, candidate } = this.#record
    const current = this.#round(round)
    if (this.proposer !== this.#seat.self || current.proposal || this.#hasVoted(Step.PREVOTE)) return false
    if (!this.#isActive() || (round > 0 && !this.#hasWaited('candidates'))) return false
    const value = candidate?.value ?? this.#seat.values.create(round)
    if (value === undefined) return false
    const proposal = { round, value, prevotes: candidate?.prevotes }
    this.#takeProposal(this.#seat.self, proposal)
    this.#send(this.#others(), { proposal })
    return this.#round(round).proposal !== undefined
  }

  #prevote(): boolean {
    if (this.#hasVoted(Step.PREVOTE)) return false
    const { round, lock } = this.#record
    const { proposal } = this.#round(round)
    if (proposal === undefined) {
      return this.#isActive() && this.#hasWaited('proposal') && this.#vote(Step.PREVOTE, NO_BYTES)
    }
    const { value, valueId, prevotes } = proposal
    const approved =
      lockAllows(lock, valueId, prevotes?.round) &&
      (prevotes !== undefined || this.#seat.values.accepts(value, round))
    return this.#vote(Step.PREVOTE, approved ? valueId : NO_BYTES)
  }

  #precommit(): boolean {
    if (!this.#hasVoted(Step.PREVOTE) || this.#hasVoted(Step.PRECOMMIT)) return false
    const { round, candidate } = this.#record
    const valueId = candidate?.prevotes?.round === round ? this.#seat.values.idOf(candidate.value) : undefined
    if (valueId !== undefined) {
      this.#record.lock = { round, valueId }
      return this.#vote(Step.PRECOMMIT, valueId)
    }
    return this.#stepHasFailed(Step.PREVOTE) && this.#vote(Step.PRECOMMIT, NO_BYTES)
  }

  #leaveRound(): boolean {
    if (!this.#stepHasFailed(Step.PRECOMMIT)) return false
    this.#enter(this.#record.round + 1)
    return true
  }

  #decide(): boolean {
    for (const { tallies } of this.#rounds.values()) {
      const { majority } = tallies[Step.PRECOMMIT]
      const value = majority && this.#valueOf(majority.valueId)
      if (majority === undefined || value === undefined) continue
      this.#actions.push({ type: 'decide', value, certificate: majority.certificate })
      return (this.#decided = true)
    }
    return false
  }

  /** A quorum voted against, or has been through this step and waiting brought no agreement. */
  #stepHasFailed(step: Step): boolean {
    const { round } = this.#record
    if (this.#round(round).tallies[step].majority?.valueId.length === 0) return true
    return (
      this.#progress.quorumHasReached(round, step) &&
      this.#hasWaited(step === Step.PREVOTE ? 'prevotes' : 'precommits')
    )
  }

  #catchUp(): void {
    const round = this.#progress.latestHonestRound() ?? 0
    if (round > this.#record.round) this.#enter(round)
  }

  #enter(round: number): void {
    this.#record.round = round
    for (const kept of this.#rounds.keys()) if (!this.#keeps(kept)) this.#rounds.delete(kept)
    this.#offerCandidate()
  }

  #vote(step: Step, valueId: Uint8Array): true {
    const { signer, self } = this.#seat
    const { round, votes } = this.#record
    const vote = signVote(signer, this.#seat, round, step, valueId)
    this.#record.votes = [...votes.filter((earlier) => earlier.round === round), vote]
    this.#count(self, vote)
    this.#actions.push({ type: 'save', record: { ...this.#record } })
    this.#send(this.#others(), { votes: [vote] })
    return true
  }

  #repeat(): void {
    this.#repeating = false
    if (this.#decided) return
    const { proposal } = this.#round(this.#record.round)
    if (proposal !== undefined && this.proposer === this.#seat.self) {
      const unanswered = this.#others().filter(
        (member) => !this.#progress.hasReached(member, proposal.round, Step.PREVOTE),
      )
      this.#send(unanswered, { proposal })
    }
    this.#send(this.#others(), { votes: this.#record.votes })
  }

  #offerCandidate(): void {
    const { candidate } = this.#record
    if (candidate !== undefined && this.proposer !== this.#seat.self)
      this.#send([this.proposer], { candidate })
  }

  /** The connection proves who voted. A signature is checked only if a certificate may yet need it. */
  #takeVote(voter: number, vote: Vote): void {
    this.#progress.note(voter, vote.round, vote.step)
    const tally = this.#rounds.get(vote.round)?.tallies[vote.step]
    if (tally?.has(voter) || tally?.majority !== undefined) return
    if (vote.valueId.length === 0 || isTrueVote(this.#seat.signer, this.#seat, voter, vote))
      this.#count(voter, vote)
  }

  #count(voter: number, vote: Vote): void {
    this.#progress.note(voter, vote.round, vote.step)
    if (this.#keeps(vote.round)) this.#round(vote.round).tallies[vote.step].add(voter, vote)
  }

  #takeProposal(sender: number, proposal: Proposal): void {
    const { voters, leader, values } = this.#seat
    const { round, value, prevotes } = proposal
    if (!this.#keeps(round) || sender !== voters.proposer(leader, round) || this.#round(round).proposal)
      return
    const valueId = values.idOf(value)
    if (valueId === undefined) return
    if (prevotes !== undefined) {
      if (prevotes.round >= round || !this.#werePrevoted(valueId, prevotes)) return
      this.#adopt(value, prevotes)
    }
    this.#round(round).proposal = { ...proposal, valueId }
  }

  #takeCandidate({ value, prevotes }: Candidate): void {
    if (prevotes === undefined || !this.#isNewest(prevotes)) return
    const valueId = this.#seat.values.idOf(value)
    if (valueId === undefined || !this.#werePrevoted(valueId, prevotes)) return
    this.#adopt(value, prevotes)
  }

  #adoptCandidates(): void {
    for (const { tallies } of this.#rounds.values()) {
      const { majority } = tallies[Step.PREVOTE]
      const value =
        majority && this.#isNewest(majority.certificate) ? this.#valueOf(majority.valueId) : undefined
      if (majority !== undefined && value !== undefined) this.#adopt(value, majority.certificate)
    }
  }

  #adopt(value: Uint8Array, prevotes: Certificate): void {
    if (!this.#isNewest(prevotes)) return
    this.#record.candidate = { value, prevotes }
    if (prevotes.round > this.#record.round) this.#enter(prevotes.round)
  }

  #isNewest(prevotes: Certificate): boolean {
    return prevotes.round > (this.#record.candidate?.prevotes?.round ?? -1)
  }

  #werePrevoted(valueId: Uint8Array, prevotes: Certificate): boolean {
    return certifies(this.#seat.signer, this.#seat, Step.PREVOTE, valueId, prevotes)
  }

  #valueOf(valueId: Uint8Array): Uint8Array | undefined {
    if (valueId.length === 0) return undefined
    for (const { proposal } of this.#rounds.values()) {
      if (proposal !== undefined && equalBytes(proposal.valueId, valueId)) return proposal.value
    }
    const value = this.#record.candidate?.value
    return value && equalBytes(this.#seat.values.idOf(value) ?? NO_BYTES, valueId) ? value : undefined
  }

  /** Starts this round's timer of that kind, and tells whether it has run out. */
  #hasWaited(kind: Timer['kind']): boolean {
    const { round } = this.#record
    const { started, expired } = this.#round(round)
    if (!started.has(kind)) {
      started.add(kind)
      const ms = FIRST_WAIT_MS[kind] * Math.min(1 + round / 2, MAX_WAIT_FACTOR)
      this.#actions.push({ type: 'wait', timer: { kind, round }, ms })
    }
    return expired.has(kind)
  }

  #isActive(): boolean {
    return this.#awake || this.#record.round > 0 || this.#progress.latestHonestRound() !== undefined
  }

  #hasVoted(step: Step): boolean {
    return this.#record.votes.some((vote) => vote.round === this.#record.round && vote.step === step)
  }

  #keeps(round: number): boolean {
    return Math.abs(round - this.#record.round) <= ROUNDS_KEPT
  }

  #round(number: number): Round {
    const { voters } = this.#seat
    let round = this.#rounds.get(number)
    if (round === undefined) {
      const tallies = { [Step.PREVOTE]: new Tally(voters), [Step.PRECOMMIT]: new Tally(voters) }
      round = { tallies, started: new Set(), expired: new Set() }
      this.#rounds.set(number, round)
    }
    return round
  }

  #others(): number[] {
    return this.#seat.voters.indexes.filter((member) => member !== this.#seat.self)
  }

  #send(to: number[], parts: Partial<ConsensusMessage>): void {
    this.#actions.push({ type: 'send', to, message: { height: this.#seat.height, votes: [], ...parts } })
  }
}
