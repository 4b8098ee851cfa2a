import { MiB } from '../../base/bytes.ts'
import { Grouped } from '../../base/grouped.ts'
import { RateLimit } from '../../base/rate.ts'
import { sleep, throwIfAborted } from '../../base/signals.ts'
import type { ServiceContext, Settling } from '../../ledger/service.ts'
import { buckets } from '../ledger/records.ts'
import { VERSION_OVERHEAD_BYTES } from '../limits.ts'
import type { Holdings } from './holdings.ts'
import type { Seats } from './seats.ts'

/** How long a replaced version may wait for the reads that are under way. */
const COLLECTION_DELAY_MS = 1000
const FIRST_SCRUB_MS = 5 * 60 * 1000
const SCRUB_PAUSE_MS = 6 * 60 * 60 * 1000
const SCRUBBED_BYTES_PER_SECOND = 4 * MiB

/** Erases the seats that the ledger no longer names, collects replaced versions, and scrubs the rest. */
export class Upkeep {
  readonly #context: ServiceContext
  readonly #seats: Seats
  readonly #prunings = new Grouped<null, number>(() => this.#seats.prune())
  readonly #awaitingCollection = new Set<Holdings>()

  constructor(context: ServiceContext, seats: Seats) {
    this.#context = context
    this.#seats = seats
  }

  start(): void {
    const { ledger, tasks } = this.#context
    const prune = (): void => tasks.spawn('pruning buckets', () => this.#prunings.add(null))
    prune()
    ledger.updates.listen(({ changed, epochChanged }) => {
      if (changed === undefined || epochChanged || buckets.keysAmong(changed).length > 0) prune()
    })
    const rate = new RateLimit(SCRUBBED_BYTES_PER_SECOND, SCRUBBED_BYTES_PER_SECOND)
    tasks.every(FIRST_SCRUB_MS, 'scrubbing buckets', async (signal) => {
      await this.#scrub((bytes) => rate.take(bytes + VERSION_OVERHEAD_BYTES, signal))
      await this.#seats.eraseOrphans()
      await sleep(SCRUB_PAUSE_MS, signal)
    })
  }

  async settle(signal: AbortSignal): Promise<Settling> {
    const changed = await this.#prunings.add(null)
    // Only a writer can mend what the scrub finds, and it may have looked already in this round.
    return { changed, failed: await this.#scrub(() => throwIfAborted(signal)) }
  }

  collectSoon(holdings: Holdings): void {
    if (!holdings.hasCollectable || this.#awaitingCollection.has(holdings)) return
    this.#awaitingCollection.add(holdings)
    this.#context.tasks.spawn('collecting old versions', async (signal) => {
      await sleep(COLLECTION_DELAY_MS, signal)
      this.#awaitingCollection.delete(holdings)
      await holdings.collect()
    })
  }

  /** Returns how many seats it was the first to find damaged. */
  async #scrub(pace: (bytes: number) => unknown): Promise<number> {
    let found = 0
    for (const { holdings } of await this.#seats.all()) {
      const wasAiling = holdings.record.ailing
      await holdings.scrub(pace).catch((error: unknown) => {
        if (!holdings.record.vacated) throw error
      })
      if (holdings.record.ailing && !wasAiling) found++
    }
    return found
  }
}
