import { equalBytes, NO_BYTES, toHex } from '../../base/bytes.ts'
import { Changes } from '../../base/changes.ts'
import { ensure, present } from '../../base/errors.ts'
import { Grouped } from '../../base/grouped.ts'
import { Limiter } from '../../base/limiter.ts'
import { Recent } from '../../base/recent.ts'
import { abortable } from '../../base/signals.ts'
import { Command, type Listing, type Location, type Outline } from '../../generated/log.ts'
import {
  type Entry,
  type FinalBlock,
  indexOfId,
  notedEntries,
  parseOutline,
  VERSION,
} from '../chain/blocks.ts'
import { splitId } from '../ids.ts'
import type { LogSource } from '../source.ts'
import { ChainIndex, chainTips, termIdsAfter } from './chain-index.ts'
import { numberKey } from './keys.ts'

export interface Growth {
  block: FinalBlock
  /** The heights of the entries that it supersedes. */
  outdated: number[]
}

const MAX_WAITING_APPENDS = 256

/** This peer's copy of a log's outlines, and the indexes that follow from them. */
export class Chain {
  readonly source: LogSource
  readonly growth = new Changes<Growth>()
  tip: FinalBlock | undefined
  termIds: readonly Uint8Array[] = []
  /** When it last grew. */
  grewAt = -Infinity
  readonly #index: ChainIndex
  readonly #downloads = new Map<number, Promise<FinalBlock[]>>()
  /** No later block changes a record. */
  #lastChange = 0
  readonly #recent = new Recent<number, FinalBlock>(4)
  readonly #appends = new Limiter(1, MAX_WAITING_APPENDS)
  readonly #catchingUp = new Grouped<Uint8Array[]>((hints) => this.#fetchMissing(hints.flat()))

  constructor(source: LogSource) {
    const { database } = source.context
    this.source = source
    this.#index = new ChainIndex(database, source.key)
    const saved = chainTips(database).get(source.key)
    if (saved === undefined) return
    ensure(saved.version === VERSION, 'INVALID_DIR', 'A log on disk is of a newer format; upgrade Holdfast')
    if (saved.height > 0) this.tip = this.#read(saved.height)
    this.termIds = saved.termIds
    this.#lastChange = saved.height
  }

  get height(): number {
    return this.tip?.header.height ?? 0
  }

  /** For a height from 1 to the tip's. */
  at(height: number): FinalBlock {
    return this.#recent.obtain(height, () => this.#read(height))
  }

  outlineAt(height: number): Outline | undefined {
    return height <= this.height ? this.#index.outlines.get(numberKey(height)) : undefined
  }

  nextNonce(stream: Uint8Array): number {
    return this.#index.streams.get(toHex(stream))?.value ?? 0
  }

  /** The height of a final transaction. */
  async heightOf(id: Uint8Array): Promise<number | undefined> {
    const { stream, nonce } = splitId(id)
    const prefix = `${toHex(stream)}/`
    const range = { prefix, after: nonce > 0 ? prefix + numberKey(nonce - 1) : undefined, limit: 1 }
    for await (const [, { value }] of this.#index.runs.entries(range)) return value
    return undefined
  }

  /** A record's newest entry, which may be its deletion. */
  async locate(recordId: Uint8Array): Promise<Pick<Location, 'height' | 'index'> | undefined> {
    const changed = this.#index.locations.get(toHex(recordId))
    if (changed !== undefined) return changed
    const height = await this.heightOf(recordId)
    return height === undefined
      ? undefined
      : { height, index: present(indexOfId(this.at(height).listing, recordId)) }
  }

  /** Whether the entry is still what its record holds. */
  isCurrent(height: number, { command, recordId, index }: Entry): boolean {
    if (command === undefined || command === Command.DELETE) return false
    if (height > this.#lastChange) return true
    const changed = this.#index.locations.get(toHex(recordId))
    return changed === undefined || (changed.height === height && changed.index === index)
  }

  /** The updates and deletions of the next block that find no record, by index. */
  strayChanges(listing: Listing): Set<number> {
    const stray = new Set<number>()
    const gone = new Set<string>()
    for (const { id, index, note } of notedEntries(listing)) {
      const { command, recordId } = note
      if (command !== Command.CREATE) {
        const isMade = this.#hasRecord(recordId) || (indexOfId(listing, recordId) ?? index) < index
        if (!isMade || gone.has(toHex(recordId))) stray.add(index)
        else if (command === Command.DELETE) gone.add(toHex(recordId))
      }
      gone.add(toHex(id))
    }
    return stray
  }

  /** Resolves once the block is on disk. One that is not the next is passed over. */
  append(block: FinalBlock): Promise<void> {
    return this.#appends.run(async () => {
      const { height, previous } = block.header
      if (height !== this.height + 1) return
      ensure(equalBytes(previous, this.tip?.id ?? NO_BYTES), 'INCONSISTENT', 'A final block is off the chain')
      const termIds = termIdsAfter(this.termIds, block)
      const outdated = await this.#outdatedBy(block)
      await this.#index.save(block, termIds)
      this.tip = block
      this.termIds = termIds
      if (block.listing.notes.length > 0) this.#lastChange = height
      this.grewAt = performance.now()
      this.#recent.set(height, block)
      this.growth.announce({ block, outdated })
    })
  }

  /** Fetches what the members have, or the history if they have lost it. `hint` is asked first. */
  catchUp(hint?: Uint8Array): Promise<void> {
    return this.#catchingUp.add(hint ? [hint] : [])
  }

  /** Catches up only as far as `height`, which `peer` claims to have. */
  async reach(height: number, peer: Uint8Array, signal: AbortSignal): Promise<void> {
    while (this.height < height) {
      const blocks = await abortable(this.#nextBlocks([peer]), signal)
      if (blocks.length === 0) return this.catchUp()
      for (const block of blocks) await this.append(block)
    }
  }

  async #fetchMissing(hints: Uint8Array[]): Promise<void> {
    const { source } = this
    const { signal } = source.context.tasks
    for (;;) {
      const next = this.height + 1
      const termStart = next - this.termIds.length
      const blocks = await this.#nextBlocks(hints)
      const kept = blocks.length > 0 ? undefined : await source.fromHistory(termStart, next, signal)
      if (kept !== undefined) blocks.push(kept.block)
      if (blocks.length === 0) return
      for (const block of blocks) await this.append(block)
    }
  }

  /** Whoever needs the same blocks shares the download, unless that finds none. */
  async #nextBlocks(first: Uint8Array[]): Promise<FinalBlock[]> {
    const height = this.height + 1
    const shared = this.#downloads.get(height)
    if (shared !== undefined && (await shared).length > 0) return shared
    const download = this.source.blocksFrom(height, first, this.source.context.tasks.signal)
    this.#downloads.set(height, download)
    return download.finally(() => this.#downloads.delete(height))
  }

  #read(height: number): FinalBlock {
    const outline = this.#index.outlines.get(numberKey(height))
    ensure(outline !== undefined, 'NOT_FOUND', `This peer lacks block ${height} of the log`)
    return parseOutline(outline)
  }

  #hasRecord(recordId: Uint8Array): boolean {
    const { stream, nonce } = splitId(recordId)
    return this.#index.locations.get(toHex(recordId))?.live ?? nonce < this.nextNonce(stream)
  }

  async #outdatedBy({ listing }: FinalBlock): Promise<number[]> {
    const changes = listing.notes.filter(({ code }) => code === '')
    const heights = await Promise.all(
      changes.map(
        async ({ recordId }) => this.#index.locations.get(toHex(recordId))?.height ?? this.heightOf(recordId),
      ),
    )
    return [...new Set(heights.flatMap((height) => height ?? []))]
  }
}
