import { Changes } from '../base/changes.ts'
import { ensure } from '../base/errors.ts'
import { checked } from '../base/options.ts'
import { atMost, scoped } from '../base/signals.ts'
import { Phase } from '../generated/ledger-state.ts'
import type { Keeper, ServiceContext } from '../ledger/service.ts'
import { canShed } from '../ledger/shedding.ts'
import type { DataFolder } from '../store/folder.ts'
import { Capacity } from './options.ts'
import { readSettings, saveSettings } from './settings.ts'

export interface HandoverStatus {
  /** A peer is `shrinking` while it holds more than its capacity. Once it has `left`, its folder may go. */
  state: 'staying' | 'shrinking' | 'leaving' | 'left'
  /** The bytes that have yet to go. */
  remaining: number
  /** In words. */
  waitingFor: string[]
}

const PAUSE_MS = { least: 2000, most: 10 * 60_000 }
/** A round reads what is held, so the pause after it is this many times its length. */
const REST_FACTOR = 4
const CALL_DEADLINE = { ms: 60_000, while: 'waiting for the ledger; the peer goes on trying' }

const WAITS: Record<string, string> = {
  blobs: 'the next committee to take its shards over',
  chunks: 'other peers to prove that they hold its chunks',
  archive: 'other peers to rebuild its archive fragments',
  kv: 'a writer of each bucket to come online and move it, or its lease to end',
  logs: 'the next subnets to take its log records over',
}

/** Gets rid of what a peer should no longer hold, but only by way of other peers. */
export class Handover {
  readonly #context: ServiceContext
  readonly #folder: DataFolder
  readonly #keepers: readonly Keeper[]
  readonly #orders = new Changes()
  #isLeaving: boolean

  constructor(context: ServiceContext, folder: DataFolder, keepers: readonly Keeper[]) {
    this.#context = context
    this.#folder = folder
    this.#keepers = keepers
    this.#isLeaving = readSettings(folder).leaving
  }

  get status(): HandoverStatus {
    const { pieces, ledger } = this.#context
    const services = Object.keys(pieces.usageByService)
    if (!this.#isLeaving) {
      const remaining = pieces.excess
      if (remaining === 0) return { state: 'staying', remaining, waitingFor: [] }
      const waitingFor = services.flatMap((name) =>
        ['chunks', 'archive'].includes(name) ? (WAITS[name] ?? []) : [],
      )
      if (this.#isSeated())
        waitingFor.push('you to unstake: a member holds blobs, keys and logs by its stake')
      return { state: 'shrinking', remaining, waitingFor }
    }
    const waitingFor = [
      ...(ledger.membership.isListed ? ['the ledger to record that it leaves'] : []),
      ...(this.#isSeated() ? [this.#describeSeat()] : []),
      ...services.map((name) => WAITS[name] ?? `its ${name} data to be taken over`),
    ]
    return { state: waitingFor.length > 0 ? 'leaving' : 'left', remaining: pieces.usage.bytes, waitingFor }
  }

  /** Goes on with whatever an earlier run began. */
  start(): void {
    const { ledger, tasks } = this.#context
    if (this.#keepers.length === 0) return
    if (this.#isLeaving) ledger.membership.leave()
    tasks.spawn('handing over', async (signal) => {
      for (let pause = PAUSE_MS.least; ;) {
        await atMost(pause, signal, (limited) => this.#orders.next(limited))
        const startedAt = performance.now()
        const isDue = ['shrinking', 'leaving'].includes(this.status.state)
        if (isDue) await this.#round(signal)
        const rest = Math.max(PAUSE_MS.least, REST_FACTOR * (performance.now() - startedAt))
        pause = isDue ? rest : PAUSE_MS.most
      }
    })
  }

  /** Resolves once the ledger has recorded it. `status` shows the rest. */
  async leave(signal?: AbortSignal): Promise<void> {
    const { ledger, tasks } = this.#context
    ensure(this.#keepers.length > 0, 'INVALID_INPUT', 'A client holds nothing for others, and can just stop')
    await saveSettings(this.#folder, { leaving: true })
    this.#isLeaving = true
    ledger.membership.leave()
    const isRecorded = (): boolean => !ledger.membership.isListed
    await scoped(
      [signal, tasks.signal],
      (inner) => ledger.updates.until(isRecorded, inner),
      CALL_DEADLINE,
    ).finally(() => this.#orders.announce())
  }

  /** Calls a leaving off. The stake stays unstaked. */
  async stay(signal?: AbortSignal): Promise<void> {
    const { ledger, tasks } = this.#context
    ensure(this.#isLeaving || ledger.membership.hasLeft, 'INVALID_INPUT', 'This peer is not leaving')
    await saveSettings(this.#folder, { leaving: false })
    this.#isLeaving = false
    await scoped([signal, tasks.signal], (inner) => ledger.membership.rejoin(inner))
  }

  async setCapacity(bytes: number): Promise<void> {
    const capacity = checked(Capacity, bytes, 'capacity')
    await saveSettings(this.#folder, { limits: { capacity } })
    await this.#context.pieces.quota.setCapacity(capacity)
    this.#orders.announce()
  }

  async #round(signal: AbortSignal): Promise<void> {
    const { ledger, log } = this.#context
    const work = async (): Promise<void> => {
      await ledger.refresh(signal)
      for (const keeper of this.#keepers) {
        // A member's data moves with the epoch, and hurrying would cut its successors' time short.
        if (this.#isLeaving && ledger.membership.hasLeft && !this.#isSeated()) await keeper.settle(signal)
        else if (!this.#isLeaving && canShed(keeper)) await keeper.shed(signal)
      }
    }
    await work().catch(
      (error: unknown) => signal.aborted || log.warn({ err: error }, 'a round of handover failed'),
    )
    if (this.status.state === 'left')
      log.info('this peer has handed everything over, and may be stopped for good')
  }

  /** A member serves its successors until the next epoch's handover is over. */
  #isSeated(): boolean {
    const { ledger, network } = this.#context
    const seatedIn = [
      ledger.committee,
      ...(ledger.epoch.phase === Phase.HANDOVER ? [ledger.previousCommittee] : []),
    ]
    return seatedIn.some((committee) => committee.indexOf(network.self) !== undefined)
  }

  #describeSeat(): string {
    const { committee, epoch, genesis } = this.#context.ledger
    if (committee.indexOf(this.#context.network.self) === undefined)
      return 'the new committee to finish its handover'
    const end = `epoch ${epoch.number} to end, at about ${new Date(epoch.startedAt + genesis.epochMs).toISOString()}`
    return committee.members.length > 1 ? end : `another peer to stake, and for ${end}`
  }
}
