import { toHex } from '../../base/bytes.ts'
import { Changes } from '../../base/changes.ts'
import { hasCode } from '../../base/errors.ts'
import { Limiter } from '../../base/limiter.ts'
import { sum } from '../../base/lists.ts'
import { atMost, sleep } from '../../base/signals.ts'
import { hash } from '../../crypto/hash.ts'
import { UpkeepMark } from '../../generated/chunks.ts'
import type { Settling } from '../../ledger/service.ts'
import type { Database, Shelf } from '../../store/database.ts'
import { leases, leasesSold } from '../ledger/records.ts'
import { currentRound } from '../ledger/rounds.ts'
import { Handover } from './handover.ts'
import type { KeeperParts } from './parts.ts'
import { callForRound, hasLiveLease } from './rounds.ts'
import { syncWithNeighbours } from './sync.ts'

// Lets a burst of changes end, and a writer's own uploads arrive.
const GRACE_MS = 5000
/** In the background, a pass over the disk is followed by a rest so many times as long. */
const REST_FACTOR = 10
const FIRST_RETRY_MS = 30_000
// A committee that is halted, or not asked by enough members, draws no beacon; the last one must do.
const BEACON_WAIT_MS = 3000
const MAX_WAITING = 64
const SHELF = 'chunk-upkeep'
const MARK = 'mark/1'

/** The next start then syncs with the neighbours. */
export function forgetUpkeep(database: Database): Promise<void> {
  return database.shelf(SHELF, UpkeepMark).delete(MARK)
}

/**
 * Decides when a holder scrubs, syncs, hands over and collects. It marks on its disk the round and the
 * neighbourhood that it last covered, so a restart that has missed nothing reads no chunk.
 */
export class Upkeep {
  readonly #parts: KeeperParts
  readonly #marks: Shelf<UpkeepMark>
  readonly #turns = new Limiter(1, MAX_WAITING)
  readonly #changes = new Changes()
  #mark: UpkeepMark
  #sold: number
  #isCaughtUp = false
  #owesRound = false
  #owesCollection = false
  #failures = 0

  constructor(parts: KeeperParts) {
    this.#parts = parts
    this.#marks = parts.database.shelf(SHELF, UpkeepMark)
    this.#mark = this.#savedMark() ?? { round: 0, place: '' }
    this.#sold = leasesSold(parts.ledger.state)
  }

  start(): void {
    const { ledger, store, tasks } = this.#parts
    ledger.updates.listen(({ changed }) => this.#noteBlock(changed))
    store.damage.listen(() => {
      this.#owesRound = true
      this.#changes.announce()
    })
    tasks.spawn('chunk upkeep', async (signal) => {
      await ledger.freshen(signal)
      this.#noteBlock([])
      this.#isCaughtUp = true
    })
    tasks.whenever(
      this.#changes,
      () => this.#isRoundDue() || this.#owesCollection,
      'chunk upkeep',
      (signal) => this.#inBackground(signal),
    )
  }

  /** A round now, from the disk and under a beacon that this peer has not used. */
  async settle(signal: AbortSignal): Promise<Settling> {
    const { ledger, network, atlas, inventory, tasks } = this.#parts
    if (leasesSold(ledger.state) === 0) return { changed: 0, failed: 0 }
    inventory.clear()
    const { round } = this.#mark
    const isNew = (): boolean => currentRound(ledger.state).number > round
    if (!isNew() && !atlas.hasLeft(network.self) && (await hasLiveLease(ledger))) {
      await atMost(BEACON_WAIT_MS, signal, async (limited) => {
        if (!isNew()) tasks.spawn('calling for a sync round', () => callForRound(this.#parts, limited))
        await ledger.updates.until(isNew, limited)
      })
    }
    return this.#turns.run(() => this.#round(signal), signal)
  }

  shed(signal: AbortSignal): Promise<void> {
    const { atlas, network, pieces } = this.#parts
    return this.#turns.run(async () => {
      const home = atlas.current.homeOf(network.self)
      if (home !== undefined && pieces.excess > 0) await new Handover(this.#parts, home).run(signal)
    }, signal)
  }

  #noteBlock(changed: readonly string[] | undefined): void {
    const { ledger, tasks } = this.#parts
    const sold = leasesSold(ledger.state)
    if (sold === 0) return
    // Leases that were sold while this peer was away came with chunks that it did not get.
    if (changed === undefined || (sold > this.#sold && !this.#isCaughtUp)) this.#owesRound = true
    else if (this.#sold === 0) tasks.spawn('chunk upkeep', () => this.#saveMark(this.#situation()))
    this.#sold = sold
    this.#owesCollection ||= leases
      .keysAmong(changed ?? [])
      .some((id) => leases.live(ledger.state, id) === undefined)
    this.#changes.announce()
  }

  #isRoundDue(): boolean {
    if (this.#sold === 0) return false
    const { round, place } = this.#situation()
    return this.#owesRound || round !== this.#mark.round || place !== this.#mark.place
  }

  async #inBackground(signal: AbortSignal): Promise<void> {
    await sleep(GRACE_MS * (1 + Math.random()), signal)
    const busyMs = await this.#turns.run(async () => {
      const startedAt = performance.now()
      if (this.#isRoundDue()) {
        // What an old state calls surplus may be due again in the newest.
        await this.#parts.ledger.freshen(signal)
        await this.#round(signal)
      } else if (this.#owesCollection) {
        await this.#collect(signal).catch((error: unknown) => {
          this.#owesCollection = true
          throw error
        })
      }
      return performance.now() - startedAt
    }, signal)
    await sleep(Math.min(REST_FACTOR * busyMs, FIRST_RETRY_MS), signal)
  }

  async #round(signal: AbortSignal): Promise<Settling> {
    const mark = this.#situation()
    this.#owesRound = false
    const steps = await this.#steps(signal).catch((error: unknown) => {
      this.#owesRound = true
      this.#changes.announce()
      throw error
    })
    const failed = sum(steps.map((step) => step.failed))
    this.#failures = failed === 0 ? 0 : mark.round === this.#mark.round ? this.#failures + 1 : 1
    await this.#saveMark(mark)
    if (failed > 0) this.#retryLater(mark)
    return { changed: sum(steps.map((step) => step.changed)), failed }
  }

  async #steps(signal: AbortSignal): Promise<Settling[]> {
    const { ledger, atlas, network } = this.#parts
    const steps = [{ changed: await this.#collect(signal), failed: 0 }]
    const home = atlas.current.homeOf(network.self)
    // A peer whose registration has only lapsed is about to renew it, and keeps what it has.
    if ((home !== undefined || atlas.hasLeft(network.self)) && (await hasLiveLease(ledger))) {
      const elsewhere = atlas.current.neighbourhoods.filter((neighbourhood) => neighbourhood !== home)
      if (home !== undefined) steps.push(await syncWithNeighbours(this.#parts, home, signal))
      for (const heirs of elsewhere) steps.push(await new Handover(this.#parts, heirs).run(signal))
    }
    return steps
  }

  /** The pauses double, so that a neighbour that stays full or false causes little work. */
  #retryLater(mark: UpkeepMark): void {
    this.#parts.tasks.spawn('chunk upkeep', async (signal) => {
      const isOvertaken = (): boolean => this.#mark !== mark
      const pauseMs = FIRST_RETRY_MS * 2 ** Math.min(this.#failures - 1, 10)
      await atMost(pauseMs, signal, (limited) => this.#changes.until(isOvertaken, limited))
      this.#owesRound ||= !isOvertaken()
      this.#changes.announce()
    })
  }

  #collect(signal: AbortSignal): Promise<number> {
    this.#owesCollection = false
    return this.#parts.store.collect(signal)
  }

  #situation(): UpkeepMark {
    const { ledger, atlas, network } = this.#parts
    const home = atlas.current.homeOf(network.self)
    const place = home
      ? `${home.start}-${home.end}/${toHex(hash(...home.members))}`
      : String(atlas.hasLeft(network.self))
    return { round: currentRound(ledger.state).number, place }
  }

  #savedMark(): UpkeepMark | undefined {
    try {
      return this.#marks.get(MARK)
    } catch (error) {
      if (hasCode(error, 'DAMAGED')) return undefined
      throw error
    }
  }

  #saveMark(mark: UpkeepMark): Promise<void> {
    this.#mark = mark
    return this.#marks.put(MARK, mark)
  }
}
