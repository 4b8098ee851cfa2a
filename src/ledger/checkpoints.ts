import { equalBytes } from '../base/bytes.ts'
import { decode } from '../base/codec.ts'
import { ensure, present } from '../base/errors.ts'
import { Limiter } from '../base/limiter.ts'
import { sum } from '../base/lists.ts'
import { scoped, throwIfAborted } from '../base/signals.ts'
import { CommitteeRecord, Count } from '../generated/ledger-state.ts'
import { Handover, Header, type PageRequest, StatePage } from '../generated/ledger.ts'
import { type Shelf, sortable } from '../store/database.ts'
import { committeeHashOf, ensureFinal } from './chain/blocks.ts'
import type { Parts } from './parts.ts'
import { BATCH_BYTES, getHandovers, getStatePage, getTip, MAX_PAGE_ENTRIES } from './protocol.ts'
import { Committee } from './rules/committee.ts'

const SLOWEST_BYTES_PER_MS = 64
/** Each holds a snapshot. A peer that passes more epochs in one rush skips theirs, and keeps the blocks instead. */
const MAX_WAITING = 8

const pageKey = (height: number, page: number | ''): string => `${sortable(height)}/${page}`

/** Keeps the state as it was at the end of the last epoch, for newcomers, and prunes the blocks before it. */
export class Checkpoints {
  readonly #parts: Parts
  readonly #pages: Shelf<StatePage>
  readonly #latest: Shelf<Count>
  readonly #turns = new Limiter(1, MAX_WAITING)

  constructor(parts: Parts) {
    this.#parts = parts
    this.#pages = parts.database.shelf('checkpoint-pages', StatePage)
    this.#latest = parts.database.shelf('checkpoint', Count)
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

/** Jumps to `peer`'s checkpoint, if that is ahead, trusting only the committee that this peer already knows. */
export async function loadCheckpoint(parts: Parts, peer: Uint8Array, signal: AbortSignal): Promise<void> {
  const { chain, network } = parts
  const { checkpointHeight: height } = await network.call(peer, getTip, null, { signal })
  if (height <= chain.height) return
  const { committee } = chain
  const handovers = await fetchHandovers(parts, peer, committee, height, signal)

  async function* pages(loading: AbortSignal): AsyncGenerator<Map<string, Uint8Array>> {
    for (let page = 0; ; page++) {
      const { entries } = await network.call(peer, getStatePage, { height, page }, { signal: loading })
      yield new Map(entries.map(({ key, value }) => [key, value]))
      const bytes = sum(entries.map(({ key, value }) => key.length + value.length))
      // Only the last page is short, so a peer cannot drag a load out with crumbs.
      if (entries.length < MAX_PAGE_ENTRIES && bytes < BATCH_BYTES) return
    }
  }
  const { stateBytes } = Header.decode(present(handovers.at(-1)).header)
  const deadline = { ms: 15_000 + stateBytes / SLOWEST_BYTES_PER_MS, while: 'loading a checkpoint' }
  await scoped([signal], (loading) => chain.load(committee.epoch, handovers, pages(loading)), deadline)
}

/** Each committee vouches for the next, up to the epoch that ended at `height`. */
async function fetchHandovers(
  { network, signer }: Parts,
  peer: Uint8Array,
  trusted: Committee,
  height: number,
  signal: AbortSignal,
): Promise<Handover[]> {
  const handovers: Handover[] = []
  let committee = trusted
  for (;;) {
    const { items } = await network.call(peer, getHandovers, { from: committee.epoch }, { signal })
    ensure(items.length > 0, 'INVALID_INPUT', `No epoch ended at height ${height}`)
    for (const bytes of items) {
      const handover = decode(Handover, bytes, 'handover')
      const header = ensureFinal(signer, committee, handover)
      const named = equalBytes(header.nextCommitteeHash, committeeHashOf(handover.nextCommittee))
      ensure(named, 'UNAUTHORIZED', `Epoch ${committee.epoch} did not hand over to that committee`)
      handovers.push(handover)
      if (header.height === height) return handovers
      committee = new Committee(CommitteeRecord.decode(handover.nextCommittee))
    }
  }
}
