import { toHex } from '../../base/bytes.ts'
import { ChainTip, Command, Height, Location, Outline } from '../../generated/log.ts'
import type { Change, Database, Shelf } from '../../store/database.ts'
import { type FinalBlock, notedEntries, VERSION } from '../chain/blocks.ts'
import { numberKey } from './keys.ts'

export const OUTLINES_SHELF = 'log-outlines'

export function chainTips(database: Database): Shelf<ChainTip> {
  return database.shelf('log-tips', ChainTip)
}

/** The ids of the open term's blocks, once `block` is final. */
export function termIdsAfter(termIds: readonly Uint8Array[], block: FinalBlock): Uint8Array[] {
  return block.header.endsTerm ? [] : [...termIds, block.id]
}

/** What one log's chain has on disk. */
export class ChainIndex {
  readonly outlines: Shelf<Outline>
  /** Each stream's next nonce. */
  readonly streams: Shelf<Height>
  /** The height of each run, by its stream and last nonce. */
  readonly runs: Shelf<Height>
  readonly locations: Shelf<Location>
  readonly #database: Database
  readonly #key: string

  constructor(database: Database, key: string) {
    this.outlines = database.shelf(`${OUTLINES_SHELF}/${key}`, Outline)
    this.streams = database.shelf(`log-streams/${key}`, Height)
    this.runs = database.shelf(`log-runs/${key}`, Height)
    this.locations = database.shelf(`log-locations/${key}`, Location)
    this.#database = database
    this.#key = key
  }

  /** Makes `block` the tip. */
  save(block: FinalBlock, termIds: Uint8Array[]): Promise<void> {
    const { height, epoch } = block.header
    return this.#database.write([
      this.outlines.putting(numberKey(height), block.outline),
      chainTips(this.#database).putting(this.#key, { version: VERSION, height, epoch, termIds }),
      ...this.#indexing(block),
    ])
  }

  /** Removes what follows from the outlines. */
  async clearDerived(): Promise<void> {
    for (const shelf of [this.streams, this.runs, this.locations]) await shelf.clear()
  }

  async erase(): Promise<void> {
    await this.outlines.clear()
    await this.clearDerived()
    await chainTips(this.#database).delete(this.#key)
  }

  /** A new record costs no index entry of its own: its id leads to its run. */
  *#indexing({ header: { height }, listing }: FinalBlock): Generator<Change> {
    for (const { stream, firstNonce, count } of listing.runs) {
      yield this.streams.putting(toHex(stream), { value: firstNonce + count })
      yield this.runs.putting(`${toHex(stream)}/${numberKey(firstNonce + count - 1)}`, { value: height })
    }
    for (const { id, index, recordId, command } of notedEntries(listing)) {
      yield this.locations.putting(toHex(id), { height, index, live: false })
      if (command !== undefined)
        yield this.locations.putting(toHex(recordId), { height, index, live: command === Command.UPDATE })
    }
  }
}
