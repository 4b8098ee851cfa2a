import { Changes } from '../../base/changes.ts'
import { ensure } from '../../base/errors.ts'
import { Grouped } from '../../base/grouped.ts'
import { sum } from '../../base/lists.ts'
import { atMost, onAbort, sleep, throwIfAborted } from '../../base/signals.ts'
import { Tasks } from '../../base/tasks.ts'
import type { Settling } from '../../ledger/service.ts'
import { placedRuns } from '../chain/blocks.ts'
import type { LogContext } from '../history.ts'
import { patiently } from '../patience.ts'
import { producerOf } from '../records/transactions.ts'
import { LogSource } from '../source.ts'
import { Archiver } from './archiver.ts'
import { Bodies } from './bodies.ts'
import { Chain, type Growth } from './chain.ts'
import { Mempool } from './mempool.ts'
import type { Commons, Parts } from './parts.ts'
import { Seat } from './seat.ts'
import { Store } from './store.ts'

/** A block that others have finished is usually a moment from being final here too. */
const CATCH_UP_MS = 150
/** Old subnets wait so long before they look whether they may let go, and twice as long after each failure. */
const GRACE_MS = 20_000
const LONGEST_GRACE_MS = 600_000
const CURRENT_MS = 5000

/** All that this peer does for one log. While the log is idle, so is it. */
export class Station {
  readonly parts: Parts
  readonly seat: Seat
  readonly store: Store
  readonly archiver: Archiver
  /** Fires when the chain grows or the ledger's record changes. */
  readonly changes = new Changes()
  readonly #tasks: Tasks
  readonly #forgetParent: () => void
  readonly #storing = new Grouped<null, number>(() => this.store.update(this.#tasks.signal))
  readonly #tidying = new Grouped<null, Settling>(() => this.#tidy(this.#tasks.signal))
  readonly #running = new Set<string>()
  #endEpoch: number | undefined

  constructor(context: LogContext, commons: Commons, id: Uint8Array) {
    this.#tasks = new Tasks(context.log)
    const source = new LogSource({ ...context, tasks: this.#tasks }, id)
    const chain = new Chain(source)
    this.parts = {
      ...commons,
      source,
      chain,
      mempool: new Mempool(chain, commons.allowance),
      bodies: new Bodies(source),
    }
    this.seat = new Seat(this.parts)
    this.store = new Store(this.parts)
    this.archiver = new Archiver(this.parts)
    this.#forgetParent = onAbort(context.tasks.signal, () => void this.stop())
    chain.growth.listen((growth) => this.#tasks.spawn('following a log', () => this.#follow(growth)))
    this.review()
  }

  /** Whether the chain is in the hands of this epoch's committee, and this peer is ready for its part. */
  get isHandedOver(): boolean {
    const { source } = this.parts
    const { ledger, network } = source.context
    const isMember = ledger.committee.indexOf(network.self) !== undefined
    return source.record.epoch === ledger.epoch.number && (!isMember || this.seat.election !== undefined)
  }

  /** Acts on the ledger's record and the chain's tip as they are now. */
  review(): void {
    const { source, chain } = this.parts
    if (this.#tasks.signal.aborted) return
    this.seat.sit()
    const { endEpoch } = source.record
    if (endEpoch !== (this.#endEpoch ?? endEpoch)) this.#tidyLater()
    this.#endEpoch = endEpoch
    const isBehind = (): boolean => chain.height < source.record.closedHeight
    const awaitsHandover = (): boolean =>
      !!chain.tip?.header.closing && chain.height > source.record.closedHeight
    if (source.isMember) this.#persist('taking over a log', isBehind, () => chain.catchUp())
    this.#persist(
      'skipping lost votes',
      () => source.isMember && this.seat.hasLostVotes,
      (signal) => this.seat.skipLostVotes(signal),
    )
    this.#persist('handing a log over', awaitsHandover, (signal) =>
      this.archiver.record(chain.at(chain.height), signal),
    )
    this.#persist(
      'storing records',
      () => this.store.hasWork,
      () => this.#storing.add(null),
    )
    this.changes.announce()
  }

  /** After a start, when blocks may have been missed and work left undone. */
  resume(): void {
    this.#tasks.spawn('resuming a log', async () => {
      await this.parts.chain.catchUp()
      await this.store.distrust()
      this.review()
      if (this.parts.chain.height > 0) this.#tidyLater()
    })
  }

  /** `peer` says that a block of this height is final. */
  hint(height: number, peer: Uint8Array): void {
    if (height > this.parts.chain.height)
      this.#once('catching up', (signal) => this.reach(height, peer, signal))
  }

  async reach(height: number, peer: Uint8Array, signal: AbortSignal): Promise<void> {
    const { chain } = this.parts
    const patienceMs = this.seat.election === undefined ? 0 : CATCH_UP_MS
    await patiently(patienceMs, signal, (limited) =>
      this.changes.until(() => chain.height >= height, limited),
    )
    await chain.reach(height, peer, signal)
  }

  /** Resolves once this member has every block that its own votes may have made final. */
  async becomeCurrent(signal: AbortSignal): Promise<void> {
    const { source, chain } = this.parts
    const owed = Math.max(this.seat.owedHeight, source.record.closedHeight)
    const isCurrent = (): boolean => chain.height >= owed
    if (isCurrent()) return
    await atMost(CATCH_UP_MS, signal, (limited) => this.changes.until(isCurrent, limited))
    if (!isCurrent()) this.#once('catching up', () => chain.catchUp())
    await atMost(CURRENT_MS, signal, (limited) => this.changes.until(isCurrent, limited))
    ensure(isCurrent(), 'BUSY', `This member is waiting for block ${owed} of the log`)
  }

  /** One round of sync, scrub, repair and release. */
  async settle(): Promise<Settling> {
    const { chain } = this.parts
    const before = chain.height
    await chain.catchUp()
    await this.#storing.idle()
    await this.store.distrust()
    const { changed, failed } = await this.#tidying.add(null)
    return { changed: changed + chain.height - before, failed }
  }

  async stop(): Promise<void> {
    this.seat.rise()
    await this.#tasks.stop()
    this.#forgetParent()
    this.changes.announce()
  }

  #follow({ block }: Growth): void {
    const { source, chain, offenders, auditor } = this.parts
    const { header, listing } = block
    this.#tasks.spawn('dropping bodies', () => this.parts.bodies.keepOnly(block))
    this.review()

    if (this.seat.election !== undefined) auditor.listen()
    for (const [{ stream, count }, first] of placedRuns(listing)) {
      const offends = listing.notes.some(
        ({ index, code }) => index >= first && index < first + count && code !== '' && code !== 'NOT_FOUND',
      )
      if (offends) offenders.note(producerOf(source.basics.charter, stream))
    }
    if (header.endsTerm || header.termStart === header.height) this.#tidyLater()
    if (header.endsTerm && block === chain.tip && this.archiver.turnFor(block) === 0)
      this.#tasks.spawn('keeping a term', (signal) => this.archiver.keep(block, signal))
  }

  #tidyLater(): void {
    this.#once('tidying a log', async (signal) => {
      const { chain } = this.parts
      for (let graceMs = GRACE_MS; ;) {
        await sleep(graceMs, signal)
        // A former data store hears of no more blocks, and must learn who has taken over.
        if (this.seat.election === undefined) await chain.catchUp()
        const term = chain.tip?.header.nextTerm
        const { failed } = await this.#tidying.add(null)
        if (failed === 0 && chain.tip?.header.nextTerm === term) return
        graceMs = failed > 0 ? Math.min(2 * graceMs, LONGEST_GRACE_MS) : GRACE_MS
      }
    })
  }

  async #tidy(signal: AbortSignal): Promise<Settling> {
    const steps = [
      () => this.archiver.repair(signal),
      () => this.#storing.add(null),
      () => this.archiver.letGo(signal),
      () => this.store.release(signal),
    ]
    const changes: number[] = []
    for (const step of steps) {
      try {
        changes.push(await step())
      } catch (error) {
        throwIfAborted(signal)
        this.parts.source.context.log.debug({ err: error }, "a step of a log's upkeep failed")
      }
    }
    return { changed: sum(changes), failed: steps.length - changes.length }
  }

  /** Starts `work` unless work of that name is running. */
  #once(name: string, work: (signal: AbortSignal) => Promise<unknown>): void {
    if (this.#running.has(name)) return
    this.#running.add(name)
    this.#tasks.spawn(name, (signal) => work(signal).finally(() => this.#running.delete(name)))
  }

  /** Does `work` until it is no longer due, with pauses that grow while it fails. */
  #persist(name: string, isDue: () => boolean, work: (signal: AbortSignal) => Promise<unknown>): void {
    if (this.#running.has(name) || !isDue()) return
    const { chain, source } = this.parts
    this.#running.add(name)
    this.#tasks.spawn(name, async (signal) => {
      try {
        for (let pauseMs = CATCH_UP_MS; isDue();) {
          const { height } = chain
          await work(signal).catch((error: unknown) =>
            source.context.log.debug({ err: error }, `${name} failed`),
          )
          throwIfAborted(signal)
          if (!isDue() || chain.height > height) continue
          await atMost(pauseMs, signal, (limited) => this.changes.next(limited))
          pauseMs = Math.min(2 * pauseMs, GRACE_MS)
        }
      } finally {
        this.#running.delete(name)
      }
    })
  }
}
