import { ensure } from '../base/errors.ts'
import { Limiter } from '../base/limiter.ts'
import { throwIfAborted } from '../base/signals.ts'
import { Count } from '../generated/ledger-state.ts'
import { Handover, Header, type PageRequest, StatePage } from '../generated/ledger.ts'
import { type Database, type Shelf, sortable } from '../store/database.ts'
import type { Chain } from './chain/chain.ts'
import { StateSum } from './chain/state-sum.ts'
import type { Parts } from './parts.ts'
import { BATCH_BYTES, MAX_PAGE_ENTRIES } from './protocol.ts'

/** Each holds a snapshot. A peer that passes more epochs in one rush skips theirs, and keeps the blocks instead. */
const MAX_WAITING = 8

const pageKey = (height: number, page: number | ''): string => `${sortable(height)}/${page}`

const pagesShelf = (database: Database): Shelf<StatePage> => database.shelf('checkpoint-pages', StatePage)
const latestShelf = (database: Database): Shelf<Count> => database.shelf('checkpoint', Count)

/** Keeps the state as it was at the end of the last epoch, for newcomers, and prunes the blocks before it. */
export class Checkpoints {
  readonly #parts: Parts
  readonly #pages: Shelf<StatePage>
  readonly #latest: Shelf<Count>
  readonly #turns = new Limiter(1, MAX_WAITING)

  constructor(parts: Parts) {
    this.#parts = parts
    this.#pages = pagesShelf(parts.database)
    this.#latest = latestShelf(parts.database)
  }

  /** The height of the newest whole checkpoint, or 0. */
  get height(): number {
    return this.#latest.get('height')?.value ?? 0
  }

  /** A peer that does not listen has nobody to keep checkpoints for. */
  start(keepsCheckpoints: boolean): void {
    const { chain, tasks } = this.#parts
    chain.updates.listen(({ epochChanged }) => {
      if (!epochChanged || this.#turns.isFull) return
      const { height } = chain
      const epoch = chain.epoch.number
      const entries = keepsCheckpoints ? chain.snapshot() : undefined
      const keep = async (signal: AbortSignal): Promise<void> => {
        if (entries !== undefined) await this.#write(height, entries, signal)
        // The last epoch's blocks stay, since they are cheaper than a checkpoint for a peer that was briefly away.
        const earlier = chain.handover(epoch - 2)
        await chain.prune(earlier ? Header.decode(Handover.decode(earlier).header).height + 1 : 0)
      }
      tasks.spawn('writing a checkpoint', (signal) => this.#turns.run(() => keep(signal), signal))
    })
  }

  page({ height, page }: PageRequest): StatePage {
    const found = this.#pages.get(pageKey(height, page))
    ensure(
      found !== undefined,
      'NOT_FOUND',
      `This peer has no page ${page} of a checkpoint at height ${height}`,
    )
    return found
  }

  async #write(
    height: number,
    state: AsyncIterable<[string, Uint8Array]>,
    signal: AbortSignal,
  ): Promise<void> {
    let entries: StatePage.Entry[] = []
    let bytes = 0
    let page = 0
    for await (const [key, value] of state) {
      if (bytes >= BATCH_BYTES || entries.length === MAX_PAGE_ENTRIES) {
        await this.#pages.put(pageKey(height, page++), { entries })
        throwIfAborted(signal)
        entries = []
        bytes = 0
      }
      entries.push({ key, value })
      bytes += key.length + value.length
    }
    // The previous one stays too, for those who are still loading it.
    const previous = this.height
    await Promise.all([
      this.#pages.put(pageKey(height, page), { entries }),
      this.#latest.put('height', { value: height }),
    ])
    await this.#pages.clear('', pageKey(previous, ''))
  }
}

/** Jumps to the checkpoint that this peer keeps for others, if it has one. */
export async function loadOwnCheckpoint(database: Database, chain: Chain): Promise<void> {
  const height = latestShelf(database).get('height')?.value ?? 0
  async function* pages(): AsyncGenerator<Map<string, Uint8Array>> {
    for await (const [, { entries }] of pagesShelf(database).entries({ prefix: pageKey(height, '') }))
      yield new Map(entries.map(({ key, value }) => [key, value]))
  }
  for (let epoch = 0, bytes; (bytes = chain.handover(epoch)) !== undefined; epoch++) {
    const handover = Handover.decode(bytes)
    if (Header.decode(handover.header).height === height)
      return chain.load(epoch, [handover], pages(), new StateSum())
  }
}
