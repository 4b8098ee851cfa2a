import { equalBytes, NO_BYTES } from '../../base/bytes.ts'
import { Changes } from '../../base/changes.ts'
import { RawBytes } from '../../base/codec.ts'
import { ensure, present } from '../../base/errors.ts'
import { atMost } from '../../base/signals.ts'
import type { Election } from '../../consensus/terms.ts'
import { CommitteeRecord, type Epoch } from '../../generated/ledger-state.ts'
import { Block, ChainHead, Handover, Header } from '../../generated/ledger.ts'
import { type Database, sortable } from '../../store/database.ts'
import { WriteBehind } from '../../store/write-behind.ts'
import { type Committee, committeeOf, committees, CURRENT, currentEpoch } from '../rules/committee.ts'
import type { Draft, State } from '../state.ts'
import {
  blockIdOf,
  bodyHashOf,
  committeeHashOf,
  type Contents,
  ensureFinal,
  headerOf,
  parseBody,
} from './blocks.ts'
import { type Rulebook, terms } from './rulebook.ts'
import { StateSum } from './state-sum.ts'

/** A block's effect, worked out but not yet final. */
export interface Outcome {
  header: Uint8Array
  body: Uint8Array
  state: Draft
  sum: StateSum
  nextCommittee: Uint8Array | undefined
}

export interface Update {
  /** The state keys that changed, or `undefined` if any may have, after a checkpoint was loaded. */
  changed: readonly string[] | undefined
  epochChanged: boolean
}

/** What the head's state says, decoded once. */
interface View {
  header: Header
  epoch: Epoch
  committee: Committee
  election: Election
}

const SHELF = 'ledger'
const blockKey = (height: number): string => `block/${sortable(height)}`
const handoverKey = (epoch: number): string => `handover/${sortable(epoch)}`
const statePrefix = (generation: number): string => `state/${generation}/`

/** This peer's copy of the chain and of its state. It moves at once, and its disk follows on `flush()`. */
export class Chain {
  readonly rulebook: Rulebook
  readonly updates = new Changes<Update>()
  readonly state: State = { get: (key) => this.#store.get(this.#prefix + key) }
  readonly #database: Database
  readonly #store: WriteBehind
  #head: ChainHead
  #view: View

  constructor(database: Database, rulebook: Rulebook) {
    this.rulebook = rulebook
    this.#store = new WriteBehind(database, SHELF)
    this.#database = database
    const saved = this.#store.get('head')
    this.#head = saved === undefined ? this.#writeGenesis() : ChainHead.decode(saved)
    this.#view = this.#readView()
  }

  /** Leaves the blocks and handovers, so that a new `Chain` starts at genesis and can replay them. */
  static async eraseState(database: Database): Promise<void> {
    const shelf = database.shelf(SHELF, RawBytes)
    await shelf.clear('state/')
    await shelf.delete('head')
  }

  get height(): number {
    return this.#view.header.height
  }

  get epoch(): Epoch {
    return this.#view.epoch
  }

  get committee(): Committee {
    return this.#view.committee
  }

  get election(): Election {
    return this.#view.election
  }

  block(height: number): Uint8Array | undefined {
    return height >= this.#head.oldestBlock ? this.#store.get(blockKey(height)) : undefined
  }

  /** The record of how `epoch` ended. */
  handover(epoch: number): Uint8Array | undefined {
    return this.#store.get(handoverKey(epoch))
  }

  flush(): Promise<void> {
    this.#database.noteHeight(this.height)
    return this.#store.flush()
  }

  /** Reads the whole state, to see that it gives the hash in the latest header. */
  async isIntact(): Promise<boolean> {
    const { stateHash } = this.#view.header
    const sum = new StateSum()
    for await (const [key, value] of this.snapshot()) sum.replace(key, undefined, value)
    return equalBytes(sum.hash, stateHash)
  }

  /** The state's entries under `prefix` at the current height, in no order and without the prefix. */
  snapshot(prefix = ''): AsyncGenerator<[string, Uint8Array]> {
    return this.#store.snapshot(this.#prefix + prefix)
  }

  /** Works out the next block from verified contents. */
  execute(round: number, contents: Contents, body: Uint8Array): Outcome {
    const { committee } = this
    const height = this.height + 1
    const state = this.rulebook.applyBlock(this.state, committee, height, round, contents)
    const sum = new StateSum(this.#head.stateSum, this.#view.header.stateBytes)
    for (const [key, value] of state.changes) sum.replace(key, this.state.get(key), value)
    const record = committees.get(state, committee.epoch + 1)
    const nextCommittee = record && CommitteeRecord.encode(record)
    const header = Header.encode({
      height,
      epoch: committee.epoch,
      round,
      parentId: blockIdOf(this.#head.header),
      bodyHash: bodyHashOf(body),
      stateHash: sum.hash,
      stateBytes: sum.stateBytes,
      nextCommitteeHash: nextCommittee ? committeeHashOf(nextCommittee) : NO_BYTES,
    })
    return { header, body, state, sum, nextCommittee }
  }

  /** Adds the next block, from anyone, if its certificate holds. */
  append(block: Block): void {
    const { height, round } = headerOf(block)
    ensure(
      height === this.height + 1,
      'INVALID_INPUT',
      `Block ${height} does not follow block ${this.height}`,
    )
    ensureFinal(this.rulebook.verifier, this.committee, block)
    const outcome = this.execute(round, parseBody(block.body), block.body)
    const agrees = equalBytes(outcome.header, block.header)
    ensure(
      agrees,
      'INTERNAL',
      `Block ${height} is final but gives another state here; is Holdfast out of date?`,
    )
    this.commit(outcome, block.certificate)
  }

  commit({ header, body, state, sum, nextCommittee }: Outcome, certificate: Uint8Array): void {
    for (const [key, value] of state.changes) this.#store.set(this.#prefix + key, value)
    this.#store.set(blockKey(this.height + 1), Block.encode({ header, body, certificate }))
    if (nextCommittee !== undefined) {
      this.#store.set(handoverKey(this.epoch.number), Handover.encode({ header, certificate, nextCommittee }))
    }
    this.#move({ header, stateSum: sum.lanes })
    this.updates.announce({ changed: [...state.changes.keys()], epochChanged: nextCommittee !== undefined })
  }

  /**
   * Replaces the state by that after the last of these checked handovers, which start at `firstEpoch`.
   * The entries may be false: nothing changes unless they give that header's hash. If `pages` fails, a
   * call with the same `sum` and the remaining pages goes on from there.
   */
  async load(
    firstEpoch: number,
    handovers: readonly Handover[],
    pages: AsyncIterable<Map<string, Uint8Array>>,
    sum: StateSum,
  ): Promise<void> {
    const { header } = present(handovers.at(-1))
    const { height, stateHash, stateBytes } = Header.decode(header)
    const oldPrefix = this.#prefix
    const generation = this.#head.generation + 1
    await this.flush()
    if (sum.stateBytes === 0) await this.#store.clear(statePrefix(generation))
    for await (const page of pages) {
      for (const [key, value] of page) {
        const stored = statePrefix(generation) + key
        ensure(this.#store.get(stored) === undefined, 'INVALID_INPUT', 'A checkpoint repeats a key')
        sum.replace(key, undefined, value)
        this.#store.set(stored, value)
      }
      await this.flush()
      if (sum.stateBytes >= stateBytes) break
    }
    ensure(equalBytes(sum.hash, stateHash), 'INVALID_INPUT', "A checkpoint is not its header's state")
    if (height <= this.height) return

    handovers.forEach((handover, at) =>
      this.#store.set(handoverKey(firstEpoch + at), Handover.encode(handover)),
    )
    this.#move({ header, stateSum: sum.lanes, generation, oldestBlock: height + 1 })
    this.updates.announce({ changed: undefined, epochChanged: true })
    await this.flush()
    await this.#store.clear(oldPrefix)
  }

  /** Resolves once the chain is at least this high. */
  reaches(height: number, signal: AbortSignal): Promise<void> {
    return this.updates.until(() => this.height >= height, signal)
  }

  /** Whether the chain gets this high within `ms`. */
  async reachesWithin(height: number, ms: number, signal: AbortSignal): Promise<boolean> {
    await atMost(ms, signal, (limited) => this.reaches(height, limited))
    return this.height >= height
  }

  /** Forgets the blocks below `height`. */
  async prune(height: number): Promise<void> {
    if (height > this.#head.oldestBlock) this.#move({ oldestBlock: height })
    await this.flush()
    await this.#store.clear('block/', blockKey(this.#head.oldestBlock))
  }

  get #prefix(): string {
    return statePrefix(this.#head.generation)
  }

  #move(head: Partial<ChainHead>): void {
    this.#head = { ...this.#head, ...head }
    this.#store.set('head', ChainHead.encode(this.#head))
    this.#view = this.#readView(this.#view.committee)
  }

  #readView(known?: Committee): View {
    const epoch = currentEpoch(this.state)
    const committee = known?.epoch === epoch.number ? known : committeeOf(this.state, epoch.number)
    const term = present(terms.get(this.state, CURRENT))
    const election = { chain: this.rulebook.verifier.networkId, voters: committee, term }
    return { header: Header.decode(this.#head.header), epoch, committee, election }
  }

  #writeGenesis(): ChainHead {
    const sum = new StateSum()
    for (const [key, value] of this.rulebook.firstState().changes) {
      sum.replace(key, undefined, value)
      this.#store.set(statePrefix(0) + key, value)
    }
    const parentId = this.rulebook.verifier.networkId
    const header = Header.encode({ parentId, stateHash: sum.hash, stateBytes: sum.stateBytes })
    const head = { header, stateSum: sum.lanes, generation: 0, oldestBlock: 1 }
    this.#store.set('head', ChainHead.encode(head))
    return head
  }
}
