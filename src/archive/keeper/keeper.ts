import { LRUCache } from 'lru-cache'
import { MiB, toHex } from '../../base/bytes.ts'
import { Limiter } from '../../base/limiter.ts'
import { forEachAhead } from '../../base/pipeline.ts'
import type { GroupName } from '../../generated/archive.ts'
import type { Update } from '../../ledger/chain/chain.ts'
import type { Keeper, ServiceContext, Settling } from '../../ledger/service.ts'
import type { Shedder } from '../../ledger/shedding.ts'
import { leases } from '../ledger/records.ts'
import { Locator } from '../locate.ts'
import { GROUPS_PER_INQUIRY } from '../protocol.ts'
import { Retriever } from '../retrieve.ts'
import { CACHE_HOURS, type Timing, timingFor } from '../rules.ts'
import { pieceBytes } from '../shape.ts'
import { Audits } from './audits.ts'
import { serveCache } from './cached.ts'
import { FragmentStore } from './fragments.ts'
import { type KeeperParts, liveGroup } from './parts.ts'
import { Repairs } from './repair.ts'
import { serveArchives } from './server.ts'
import { AT_ONCE, Upkeep } from './upkeep.ts'

const CACHE_BYTES = 128 * MiB
/** The odds for each fragment in each round: a scrub a week, and an audit a month. */
const SCRUB_ODDS = 1 / 1024
const AUDIT_ODDS = 1 / 4096
/** Nobody waits for a repair, and haste would only add to the traffic. */
const FETCH_PATIENCE_MS = 5000
const CHECKED_AT_ONCE = 4
const MAX_WAITING_ROUNDS = 64

/** The archive service as a storage peer runs it. Without fragments, it only answers. */
export class ArchiveKeeper implements Keeper, Shedder {
  readonly service = 'archive'
  readonly #parts: KeeperParts
  readonly #upkeep: Upkeep
  readonly #repairs: Repairs
  readonly #rounds = new Limiter(1, MAX_WAITING_ROUNDS)
  #reportedChanges = 0

  constructor(context: ServiceContext) {
    const locator = new Locator(context)
    const retriever = new Retriever(context, locator.registry, FETCH_PATIENCE_MS)
    this.#parts = {
      ...context,
      self: toHex(context.signer.publicKey),
      fragments: new FragmentStore(context),
      parting: new Set(),
      locator,
      retriever,
      audits: new Audits(retriever),
      cache: new LRUCache({
        maxSize: CACHE_BYTES,
        sizeCalculation: ({ length }) => length,
        ttl: CACHE_HOURS * 3_600_000,
      }),
    }
    this.#upkeep = new Upkeep(this.#parts)
    this.#repairs = new Repairs(this.#parts)
  }

  async start(): Promise<void> {
    const { ledger, tasks } = this.#parts
    const { roundMs } = timingFor(ledger.genesis.epochMs)
    await serveArchives(this.#parts, this.#repairs)
    await serveCache(this.#parts)
    ledger.updates.listen((update) => this.#collectAfter(update))
    // Uneven, so that peers that started together do not stay in step.
    tasks.every(roundMs * (0.9 + Math.random() / 5), 'tending archives', (signal) => this.tend(signal))
  }

  /** One of the rounds that the timer runs. */
  async tend(signal: AbortSignal): Promise<void> {
    await this.#round(timingFor(this.#parts.ledger.genesis.epochMs), SCRUB_ODDS, signal)
    await this.#sample(AUDIT_ODDS, (group) => this.#upkeep.audit(group, 'any', signal), signal)
  }

  async settle(signal: AbortSignal): Promise<Settling> {
    this.#repairs.forgive()
    let failed = await this.#round(AT_ONCE, 1, signal)
    let doubted = 0
    const audit = async (group: GroupName): Promise<void> => {
      if (await this.#upkeep.audit(group, 'next', signal)) doubted++
    }
    await this.#sample(1, audit, signal)
    if (doubted > 0) failed += await this.#round(AT_ONCE, 0, signal)
    // Other peers' requests cause this peer's repairs, which may end between two of its own rounds.
    const { changes } = this.#parts.fragments
    const changed = changes - this.#reportedChanges
    this.#reportedChanges = changes
    return { changed, failed }
  }

  shed(signal: AbortSignal): Promise<void> {
    return this.handOver(() => this.#parts.pieces.excess, signal)
  }

  /** Hands fragments over until `excess`, in bytes, is 0 or each has been tried. */
  async handOver(excess: () => number, signal: AbortSignal): Promise<void> {
    let [batch, bytes]: [GroupName[], number] = [[], 0]
    const flush = async (): Promise<void> => {
      await this.#rounds.run(() => this.#upkeep.handOver(batch, signal), signal)
      batch = []
      bytes = 0
    }
    for await (const name of this.#parts.fragments.groups()) {
      if (excess() <= 0) return
      const group = liveGroup(this.#parts, name)
      if (group !== undefined) bytes += pieceBytes(group.shape)
      if (batch.push(name) === GROUPS_PER_INQUIRY || bytes >= excess()) await flush()
    }
    await flush()
  }

  #round(timing: Timing, scrubOdds: number, signal: AbortSignal): Promise<number> {
    const { fragments } = this.#parts
    return this.#rounds.run(async () => {
      await this.#upkeep.collect()
      await this.#sample(scrubOdds, (group) => fragments.scrub(group), signal)
      return this.#upkeep.round(timing, signal)
    }, signal)
  }

  #sample(odds: number, work: (group: GroupName) => Promise<unknown>, signal: AbortSignal): Promise<void> {
    const maybe = (group: GroupName): Promise<unknown> =>
      Math.random() < odds ? work(group) : Promise.resolve()
    return forEachAhead(this.#parts.fragments.groups(), CHECKED_AT_ONCE, maybe, signal)
  }

  #collectAfter({ changed, epochChanged }: Update): void {
    const { ledger, tasks } = this.#parts
    const ended =
      changed === undefined || epochChanged
        ? [undefined]
        : leases.keysAmong(changed).filter((id) => leases.live(ledger.state, id) === undefined)
    if (ended.length === 0) return
    tasks.spawn('collecting fragments', (signal) =>
      forEachAhead(ended, CHECKED_AT_ONCE, (lease) => this.#upkeep.collect(lease), signal),
    )
  }
}
