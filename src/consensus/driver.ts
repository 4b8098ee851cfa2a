import { toHex } from '../base/bytes.ts'
import type { Certificate, ConsensusMessage, VotingRecord } from '../generated/consensus.ts'
import { type Action, Replica, type Seat, type Timer } from './replica.ts'

/** The I/O that a chain lends to its driver. */
export interface Host {
  /** Resolves once the record is on disk. */
  save(record: VotingRecord): Promise<void>
  send(member: Uint8Array, message: ConsensusMessage): void
  /** Returns the way to cancel. */
  after(ms: number, callback: () => void): () => void
  /** Calls back if it turns out that the member cannot be reached. */
  ifUnreachable(member: Uint8Array, callback: () => void): void
  decide(value: Uint8Array, certificate: Certificate): void
  /** A save failed. The driver sits out this height, since it could forget its votes. */
  fail(error: unknown): void
}

interface Sitting {
  seat: Seat
  replica: Replica
  queue: Action[]
  saving: boolean
  cancels: Set<() => void>
}

// A proposal, two votes and a candidate, from members that finished our height before we did.
const EARLY_MESSAGES_PER_MEMBER = 4

/** Runs a replica for each height in turn, and carries out its actions in order. */
export class Driver {
  readonly #host: Host
  #saved: VotingRecord | undefined
  #sitting: Sitting | undefined
  #early = new Map<string, { sender: Uint8Array; messages: ConsensusMessage[] }>()

  /** `saved` is the last record that the host saved. */
  constructor(host: Host, saved: VotingRecord | undefined) {
    this.#host = host
    this.#saved = saved
  }

  get proposer(): Uint8Array | undefined {
    return this.#sitting?.seat.voters.keyOf(this.#sitting.replica.proposer)
  }

  /** Whether the current height may be final elsewhere, with this member's precommit. */
  get locked(): boolean {
    return this.#sitting?.replica.locked ?? false
  }

  /** Moves on to a new height. Without a seat, it stops voting. */
  sit(seat: Seat | undefined): void {
    const early = this.#early
    this.#early = new Map()
    this.#rise()
    // Only the latest height's votes are remembered, so earlier ones must never be cast again.
    if (seat === undefined || seat.height < (this.#saved?.height ?? 0)) return
    const record = this.#saved?.height === seat.height ? this.#saved : undefined
    // Its save may have failed, or may yet, and the replica will repeat its votes.
    const queue: Action[] = record ? [{ type: 'save', record }] : []
    this.#sitting = { seat, replica: new Replica(seat, record), queue, saving: false, cancels: new Set() }
    this.refresh()
    for (const { sender, messages } of early.values()) {
      for (const message of messages) this.receive(sender, message)
    }
  }

  /** The chain has work. */
  wake(): void {
    this.#tell(this.#sitting, (replica) => replica.wake())
  }

  /** Something has changed that may let this member propose. */
  refresh(): void {
    this.#tell(this.#sitting, (replica) => replica.advance())
  }

  receive(sender: Uint8Array, message: ConsensusMessage): void {
    const sitting = this.#sitting
    const member = sitting?.seat.voters.indexOf(sender)
    if (sitting === undefined || member === undefined) return
    if (message.height === sitting.seat.height)
      this.#tell(sitting, (replica) => replica.receive(member, message))
    else if (message.height === sitting.seat.height + 1) {
      const earlier = this.#early.get(toHex(sender))?.messages ?? []
      this.#early.set(toHex(sender), {
        sender,
        messages: [...earlier, message].slice(-EARLY_MESSAGES_PER_MEMBER),
      })
    }
  }

  #rise(): void {
    for (const cancel of this.#sitting?.cancels ?? []) cancel()
    this.#sitting = undefined
  }

  #tell(sitting: Sitting | undefined, event: (replica: Replica) => Action[]): void {
    if (sitting === undefined || sitting !== this.#sitting) return
    sitting.queue.push(...event(sitting.replica))
    this.#drain(sitting)
  }

  #drain(sitting: Sitting): void {
    while (sitting === this.#sitting && !sitting.saving) {
      const action = sitting.queue.shift()
      if (action === undefined) return
      this.#perform(sitting, action)
    }
  }

  #perform(sitting: Sitting, action: Action): void {
    switch (action.type) {
      case 'save':
        return this.#save(sitting, action.record)
      case 'send':
        return action.to.forEach((member) =>
          this.#host.send(sitting.seat.voters.keyOf(member), action.message),
        )
      case 'wait':
        return this.#wait(sitting, action.timer, action.ms)
      case 'decide':
        return this.#host.decide(action.value, action.certificate)
    }
  }

  #save(sitting: Sitting, record: VotingRecord): void {
    sitting.saving = true
    this.#saved = record
    this.#host.save(record).then(
      () => {
        sitting.saving = false
        this.#drain(sitting)
      },
      (error: unknown) => {
        if (sitting === this.#sitting) this.#rise()
        this.#host.fail(error)
      },
    )
  }

  #wait(sitting: Sitting, timer: Timer, ms: number): void {
    const { voters, leader, self } = sitting.seat
    const expire = (): void => {
      sitting.cancels.delete(cancel)
      cancel()
      this.#tell(sitting, (replica) => replica.expire(timer))
    }
    const cancel = this.#host.after(ms, expire)
    sitting.cancels.add(cancel)
    const proposer = voters.proposer(leader, timer.round)
    if (timer.kind === 'proposal' && proposer !== self)
      this.#host.ifUnreachable(voters.keyOf(proposer), expire)
  }
}
