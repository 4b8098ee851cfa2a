import type { Changes } from '../base/changes.ts'
import { HoldfastError } from '../base/errors.ts'
import type { Epoch } from '../generated/ledger-state.ts'
import type { Genesis } from '../generated/ledger.ts'
import { keepAnnouncing } from './announcing.ts'
import { Chain, type Update } from './chain/chain.ts'
import { Rulebook } from './chain/rulebook.ts'
import { Checkpoints } from './checkpoints.ts'
import { keepContact, listedAddresses } from './contacts.ts'
import { describeAttendance } from './delivery.ts'
import { type Attendance, Follower } from './follower.ts'
import { duringPhase, type Duty, Membership } from './membership.ts'
import type { CallType, LedgerModule } from './module.ts'
import type { Parts } from './parts.ts'
import { Recovery } from './recovery.ts'
import { type Committee, committeeOf } from './rules/committee.ts'
import { decodeGenesis } from './rules/genesis.ts'
import { serveLedger } from './server.ts'
import type { State, Table } from './state.ts'
import { callOf, Submitter } from './submitter.ts'
import { Voter } from './voter.ts'

export interface LedgerOptions extends Omit<Parts, 'chain'> {
  genesisBytes: Uint8Array
  modules: readonly LedgerModule[]
  /** Whether this peer registers for storage, and so may join the committee. */
  stores: boolean
}

/** What the services see of the ledger: its state as this peer knows it, and a way to make calls. */
export class Ledger {
  readonly genesis: Genesis
  readonly chain: Chain
  readonly membership: Membership
  readonly follower: Follower
  readonly recovery: Recovery
  readonly #options: LedgerOptions
  readonly #parts: Parts
  readonly #submitter: Submitter
  #previous: Committee | undefined

  constructor(options: LedgerOptions) {
    const { database, network, signer, clock, tasks, log } = options
    this.genesis = decodeGenesis(options.genesisBytes)
    this.chain = new Chain(database, new Rulebook(this.genesis, signer, options.modules))
    this.#options = options
    this.#parts = { chain: this.chain, database, network, signer, clock, log, tasks }
    this.follower = new Follower(this.#parts)
    this.recovery = new Recovery(this.#parts)
    this.#submitter = new Submitter(this.#parts, this.follower)
    this.membership = new Membership(this.#parts, this.#submitter)
  }

  /** Always the state after the latest block that this peer has. */
  get state(): State {
    return this.chain.state
  }

  get height(): number {
    return this.chain.height
  }

  get epoch(): Epoch {
    return this.chain.epoch
  }

  get committee(): Committee {
    return this.chain.committee
  }

  /** The committee before this one; in epoch 0, this one. */
  get previousCommittee(): Committee {
    const epoch = Math.max(0, this.epoch.number - 1)
    if (this.#previous?.epoch !== epoch) this.#previous = committeeOf(this.state, epoch)
    return this.#previous
  }

  /** Fires for each block. A listener must be quick and must not throw. */
  get updates(): Changes<Update> {
    return this.chain.updates
  }

  /** It runs until its tasks are stopped. A storage peer starts its `membership` too. */
  async start(): Promise<void> {
    const { network, tasks } = this.#parts
    const { genesisBytes, stores } = this.#options
    const checkpoints = new Checkpoints(this.#parts)
    const voter = new Voter(this.#parts, this.follower, this.recovery)
    network.dialer.listedAddresses = (peer) => listedAddresses(this.state, peer)
    checkpoints.start(stores)
    this.follower.start()
    await serveLedger(this.#parts, { genesisBytes, checkpoints, follower: this.follower, voter })
    await voter.start()
    keepAnnouncing(this.#parts)
    keepContact(this.#parts)
    this.recovery.start(this.follower, this.membership)
    tasks.spawn('catching up', (signal) => this.refresh(signal))
  }

  /** Resolves once the call is final and `state` shows it, or throws the reason why the ledger refused it. */
  submit<T>(type: CallType<T>, payload: T, signal?: AbortSignal): Promise<void> {
    return this.#submitter.submit(callOf(type, payload), signal)
  }

  /** Catches up with the committee, as far as it answers. It never waits for a new block to be made. */
  refresh(signal?: AbortSignal): Promise<Attendance> {
    return this.follower.refresh(signal)
  }

  /** Refreshes, unless that was done in the last few seconds. */
  freshen(signal?: AbortSignal): Promise<void> {
    return this.follower.freshen(signal)
  }

  /** Gets as high as `peer` says that it is, before serving a request that relies on that. */
  reach(height: number, peer: Uint8Array, signal: AbortSignal): Promise<void> {
    return this.follower.reach(height, peer, signal)
  }

  /**
   * Puts the current state on disk. Call it before storing what that state has paid for: after a
   * crash, a piece that the ledger does not know would be collected.
   */
  flush(): Promise<void> {
    return this.chain.flush()
  }

  /**
   * Reads from the state. If `read` throws, this peer may just be behind, so it catches up and reads
   * again; a second failure stands only if enough members answered for an honest one to be among them.
   */
  async lookUp<T>(read: (state: State) => T, signal?: AbortSignal): Promise<T> {
    try {
      return read(this.state)
    } catch {
      const attendance = await this.refresh(signal)
      try {
        return read(this.state)
      } catch (cause) {
        if (attendance.answering > this.committee.faults) throw cause
        throw new HoldfastError(
          'UNAVAILABLE',
          `Cannot consult the ledger: ${describeAttendance(attendance)}`,
          { cause },
        )
      }
    }
  }

  /** A table's records whose keys start with `prefix`, as they stand now, in no order. */
  async *scan<T>(table: Table<T>, prefix = ''): AsyncGenerator<[string, T]> {
    for await (const [rest, bytes] of this.chain.snapshot(table.prefix + prefix)) {
      yield [prefix + rest, table.codec.decode(bytes)]
    }
  }

  /** Runs `work` until it is done or the epoch's current phase ends, which is no failure. */
  duringPhase(signal: AbortSignal, work: Duty): Promise<void> {
    return duringPhase(this.#parts, signal, work)
  }
}
