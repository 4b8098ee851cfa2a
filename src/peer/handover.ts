import { Changes } from '../base/changes.ts'
import { ensure, hasCode } from '../base/errors.ts'
import { checked } from '../base/options.ts'
import { atMost, scoped } from '../base/signals.ts'
import { Phase } from '../generated/ledger-state.ts'
import { Settings } from '../generated/peer.ts'
import { hasLeftIn } from '../ledger/rules/registry.ts'
import type { Keeper, ServiceContext } from '../ledger/service.ts'
import { canShed } from '../ledger/shedding.ts'
import type { DataFolder } from '../store/folder.ts'
import { Capacity } from './options.ts'
import { readSettings, saveSettings } from './settings.ts'

export interface HandoverStatus {
  /**
   * A peer is `shrinking` while it holds more than its capacity. Once it has `left`, its folder may go.
   * If its leaving was called off, it is `returning` until the registry has it again.
   */
  state: 'staying' | 'shrinking' | 'leaving' | 'left' | 'returning'
  /** The bytes that have yet to go. */
  remaining: number
  /** In words. */
  waitingFor: string[]
}

const { STAYING, LEAVING, RETURNING } = Settings.Course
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

const describeWait = (service: string): string => WAITS[service] ?? `its ${service} data to be taken over`

/** Gets rid of what a peer should no longer hold, but only by way of other peers. */
export class Handover {
  readonly #context: ServiceContext
  readonly #folder: DataFolder
  readonly #keepers: readonly Keeper[]
  readonly #orders = new Changes()
  #course: Settings.Course

  constructor(context: ServiceContext, folder: DataFolder, keepers: readonly Keeper[]) {
    this.#context = context
    this.#folder = folder
    this.#keepers = keepers
    this.#course = readSettings(folder).course
  }

  get status(): HandoverStatus {
    const { pieces, ledger } = this.#context
    const services = Object.keys(pieces.usageByService)
    if (this.#course === RETURNING) {
      const wait = this.#mayReturn() ? 'the ledger to record it' : this.#describeEpochsEnd()
      return { state: 'returning', remaining: 0, waitingFor: [wait] }
    }
    if (this.#course === STAYING) {
      const remaining = pieces.excess
      if (remaining === 0) return { state: 'staying', remaining, waitingFor: [] }
      const shedding = this.#keepers.filter(canShed).map(({ service }) => service)
      const waitingFor = services.filter((name) => shedding.includes(name)).map(describeWait)
      if (this.#isSeated())
        waitingFor.push('you to unstake: a member holds blobs, keys and logs by its stake')
      return { state: 'shrinking', remaining, waitingFor }
    }
    const waitingFor = [
      ...(ledger.membership.isListed ? ['the ledger to record that it leaves'] : []),
      ...(this.#isSeated() ? [this.#describeSeat()] : []),
      ...services.map(describeWait),
    ]
    return { state: waitingFor.length > 0 ? 'leaving' : 'left', remaining: pieces.usage.bytes, waitingFor }
  }

  /** Goes on with whatever an earlier run began. */
  start(): void {
    const { ledger, tasks } = this.#context
    if (this.#keepers.length === 0) return
    if (this.#course === LEAVING) ledger.membership.leave()
    const isDueBack = (): boolean => this.#course === RETURNING && this.#mayReturn()
    tasks.whenever(ledger.updates, isDueBack, 'coming back', (signal) => this.#return(signal))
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
    await this.#take(LEAVING)
    ledger.membership.leave()
    const isRecorded = (): boolean => !ledger.membership.isListed
    await scoped(
      [signal, tasks.signal],
      (inner) => ledger.updates.until(isRecorded, inner),
      CALL_DEADLINE,
    ).finally(() => this.#orders.announce())
  }

  /** Calls a leaving off. The stake stays unstaked, and the registry may make it wait for the next epoch. */
  async stay(signal?: AbortSignal): Promise<void> {
    const { ledger, tasks } = this.#context
    ensure(this.#course !== STAYING || ledger.membership.hasLeft, 'INVALID_INPUT', 'This peer is not leaving')
    await this.#take(RETURNING)
    await scoped([signal, tasks.signal], (inner) => this.#return(inner), CALL_DEADLINE).catch(
      (error: unknown) => {
        if (!hasCode(error, 'WRONG_EPOCH')) throw error
      },
    )
  }

  async setCapacity(bytes: number): Promise<void> {
    const capacity = checked(Capacity, bytes, 'capacity')
    await saveSettings(this.#folder, { choices: { capacity } })
    await this.#context.pieces.quota.setCapacity(capacity)
    this.#orders.announce()
  }

  async #take(course: Settings.Course): Promise<void> {
    await saveSettings(this.#folder, { course })
    this.#course = course
  }

  #mayReturn(): boolean {
    const { ledger, network } = this.#context
    return !hasLeftIn(ledger.state, network.self, ledger.epoch.number)
  }

  async #return(signal: AbortSignal): Promise<void> {
    await this.#context.ledger.membership.rejoin(signal)
    if (this.#course === RETURNING) await this.#take(STAYING)
  }

  async #round(signal: AbortSignal): Promise<void> {
    const { ledger, log } = this.#context
    const work = async (): Promise<void> => {
      await ledger.refresh(signal)
      for (const keeper of this.#keepers) {
        // A member's data moves with the epoch, and hurrying would cut its successors' time short.
        if (this.#course === LEAVING && ledger.membership.hasLeft && !this.#isSeated())
          await keeper.settle(signal)
        else if (this.#course === STAYING && canShed(keeper)) await keeper.shed(signal)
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
    const { committee } = this.#context.ledger
    if (committee.indexOf(this.#context.network.self) === undefined)
      return 'the new committee to finish its handover'
    const end = this.#describeEpochsEnd()
    return committee.members.length > 1 ? end : `another peer to stake, and for ${end}`
  }

  #describeEpochsEnd(): string {
    const { epoch, genesis } = this.#context.ledger
    return `epoch ${epoch.number} to end, at about ${new Date(epoch.startedAt + genesis.epochMs).toISOString()}`
  }
}
