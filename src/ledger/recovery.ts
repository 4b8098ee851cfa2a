import { Changes } from '../base/changes.ts'
import { ensure, hasCode } from '../base/errors.ts'
import { sum } from '../base/lists.ts'
import { sleep } from '../base/signals.ts'
import { RecoveryRecord } from '../generated/ledger.ts'
import type { Database, Shelf } from '../store/database.ts'
import type { Follower } from './follower.ts'
import type { Membership } from './membership.ts'
import type { Parts } from './parts.ts'

const KEY = 'ledger/1'
const RETRY_MS = 2000
/** It may have voted on the open block, and on the next if it alone saw that one become final. */
export const OPEN_BLOCKS = 2

function shelfOf(database: Database): Shelf<RecoveryRecord> {
  return database.shelf('recovery', RecoveryRecord)
}

/** Notes that the index has lost writes. `height` is the highest block that it had or voted on, if that is known. */
export function beginRecovery(database: Database, height: number | undefined): Promise<void> {
  const shelf = shelfOf(database)
  const earlier = shelf.get(KEY)?.height
  const highest = height === undefined ? earlier : Math.max(height, earlier ?? 0)
  return shelf.put(KEY, { height: highest, confirmedIn: undefined })
}

/** Goes on with the blocks that there are. Resolves to whether a recovery was still under way. */
export async function abandonRecovery(database: Database, height: number): Promise<boolean> {
  const record = shelfOf(database).get(KEY)
  if (record === undefined || isComplete(record, height)) return false
  await shelfOf(database).delete(KEY)
  return true
}

function isComplete({ height = 0, confirmedIn }: RecoveryRecord, reached: number): boolean {
  return confirmedIn !== undefined && reached >= height
}

/**
 * A peer whose index has lost writes has forgotten blocks and votes. Until its ledger has passed all that it
 * can have had or voted on, it casts no vote and deletes no piece.
 */
export class Recovery {
  /** Announced once other members have shown how far the chain has come. */
  readonly confirmations = new Changes()
  readonly #parts: Parts
  #record: RecoveryRecord | undefined

  constructor(parts: Parts) {
    this.#parts = parts
    this.#record = shelfOf(parts.database).get(KEY)
  }

  /** Also if nothing was ever lost. */
  get isComplete(): boolean {
    return this.#record === undefined || isComplete(this.#record, this.#parts.chain.height)
  }

  /** In words, while it is not complete. */
  get waitingFor(): string {
    const { height = 0 } = this.#record ?? {}
    const reached = this.#parts.chain.height
    return height > reached ? `block ${height} (it has ${reached})` : 'the other members to answer'
  }

  async completion(signal: AbortSignal): Promise<void> {
    if (this.isComplete) return
    await this.confirmations.until(() => this.#record?.confirmedIn !== undefined, signal)
    await this.#parts.chain.updates.until(() => this.isComplete, signal)
  }

  /** Whether votes that this peer cast in that epoch may be lost. */
  affects(epoch: number): boolean {
    return this.#record !== undefined && (!this.isComplete || epoch <= (this.#record.confirmedIn ?? 0))
  }

  start(follower: Follower, membership: Membership): void {
    const { chain, network, tasks } = this.#parts
    if (this.isComplete) return
    // An idle chain makes no blocks, so a member causes those that it must sit out.
    const owesBlocks = (): boolean =>
      !this.isComplete && chain.committee.canSpare(network.self) && membership.isListed
    tasks.spawn('recovering', async (signal) => {
      while (this.#record?.confirmedIn === undefined) {
        await this.#confirm(follower, signal).catch((error: unknown) => {
          if (!hasCode(error, 'UNAVAILABLE', 'NO_SPACE')) throw error
          return sleep(RETRY_MS, signal)
        })
      }
      this.confirmations.announce()
      tasks.whenever(chain.updates, owesBlocks, 'recovering', (inner) => membership.register(inner))
    })
  }

  /** Whether a quorum of other members has shown its blocks, or all others if they are too few for one. */
  async #matchOthers(follower: Follower, signal: AbortSignal): Promise<boolean> {
    const { chain, network } = this.#parts
    await follower.refresh(signal)
    const { committee } = chain
    const own = committee.indexOf(network.self)
    const others = committee.indexes.filter((member) => member !== own)
    const shards = await Promise.all(
      others.map((member) =>
        follower.matchTip(committee.keyOf(member), signal).then(
          () => committee.weightOf([member]),
          () => 0,
        ),
      ),
    )
    const { height } = this.#record ?? {}
    // A founder that has lost its ledger would otherwise take itself for the whole committee.
    const isNearItsEnd = height === undefined ? others.length > 0 : chain.height >= height - 1
    return (
      isNearItsEnd &&
      chain.committee === committee &&
      sum(shards) >= Math.min(committee.quorum, committee.weightOf(others))
    )
  }

  async #confirm(follower: Follower, signal: AbortSignal): Promise<void> {
    const { chain, database, network } = this.#parts
    ensure(await this.#matchOthers(follower, signal), 'UNAVAILABLE', 'Too few members answer')
    const { committee } = chain
    const height = chain.height + (committee.canSpare(network.self) ? OPEN_BLOCKS : 0)
    const record = { height: Math.max(height, this.#record?.height ?? 0), confirmedIn: committee.epoch }
    await chain.flush()
    await shelfOf(database).put(KEY, record)
    this.#record = record
  }
}
