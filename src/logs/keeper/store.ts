import { equalBytes, NO_BYTES, toHex } from '../../base/bytes.ts'
import { ensure } from '../../base/errors.ts'
import { range, shuffled } from '../../base/lists.ts'
import { forEachAhead } from '../../base/pipeline.ts'
import { hash } from '../../crypto/hash.ts'
import { registrations } from '../../ledger/rules/registry.ts'
import { type Entry, entriesOf, type FinalBlock } from '../chain/blocks.ts'
import { includesKey } from '../chain/subnets.ts'
import { formatLogId } from '../ids.ts'
import { rollFor } from '../ledger/roll.ts'
import { getPage, getStoredHeight } from '../protocol.ts'
import { bodyKey, heightOfKey, numberKey } from './keys.ts'
import type { Parts } from './parts.ts'
import { Shelving } from './shelving.ts'

const PAGES_AT_ONCE = 4

/** This peer's part in a log's data-store subnet: what each record holds now, in a page for each block. */
export class Store {
  /** By height. */
  readonly pages: Shelving
  /** While it serves, it has every page up to this height. */
  height = 0
  readonly #parts: Parts
  readonly #outdated = new Set<number>()
  #mayHavePages = true

  constructor(parts: Parts) {
    this.pages = new Shelving(parts.source.context.pieces, `${parts.source.key}/pages`)
    this.#parts = parts
    parts.chain.growth.listen(({ outdated }) => {
      if (this.#mayHavePages || this.serves) for (const height of outdated) this.#outdated.add(height)
    })
  }

  get serves(): boolean {
    const { chain, source } = this.#parts
    return includesKey(chain.tip?.header.stores, source.context.network.self) && !this.#isExcused
  }

  /** An idle log draws no new stores, so one that has left goes with the epoch. Readers have the history. */
  get #isExcused(): boolean {
    const { ledger, network } = this.#parts.source.context
    return (
      !!this.#parts.chain.tip?.header.closing && !!registrations.get(ledger.state, toHex(network.self))?.left
    )
  }

  get hasWork(): boolean {
    return this.#outdated.size > 0 || (this.serves && this.height < this.#parts.chain.height)
  }

  /** The next `update` looks at every page. */
  async distrust(): Promise<void> {
    this.height = 0
    for (const key of await this.pages.keys()) this.#outdated.add(heightOfKey(key))
  }

  /** Fetches what it should hold, and expunges what has been changed or deleted. Resolves to the pages changed. */
  async update(signal: AbortSignal): Promise<number> {
    const { serves, height } = this
    const target = this.#parts.chain.height
    const unseen = serves ? range(target - height).map((at) => height + 1 + at) : []
    const outdated = [...this.#outdated]
    this.#outdated.clear()
    let changed = 0
    const visit = async (at: number): Promise<void> => {
      if (await this.#updatePage(at, signal)) changed++
    }
    try {
      await forEachAhead(new Set([...outdated, ...unseen]), PAGES_AT_ONCE, visit, signal)
    } catch (error) {
      for (const at of outdated) this.#outdated.add(at)
      throw error
    }
    if (serves && this.#servedSince(target)) this.height = target
    return changed
  }

  /** After its term, it lets go once most of its successors have taken over. Throws `BUSY` until then. */
  async release(signal: AbortSignal): Promise<number> {
    const { source, chain } = this.#parts
    const header = chain.tip?.header
    if (this.serves || !this.#mayHavePages || header === undefined) return 0
    const keys = await this.pages.keys()
    if (keys.length === 0 || this.#isExcused) return this.#dropAll(keys)
    const ask = (peer: Uint8Array): Promise<boolean> =>
      source.context.network.call(peer, getStoredHeight, source.place(header.height), { signal }).then(
        ({ value }) => value >= header.termStart,
        () => false,
      )
    const ready = (await Promise.all(header.stores.map(ask))).filter(Boolean).length
    const roll = rollFor(source.context.ledger.state, source.record.epoch)
    ensure(
      ready > Math.min(source.basics.charter.replication, roll.length) / 2,
      'BUSY',
      'The next data stores have not taken over yet',
    )
    return this.#dropAll(keys)
  }

  #dropAll(keys: readonly string[]): Promise<number> | 0 {
    // It may have been drawn again while it asked.
    if (this.serves) return 0
    this.height = 0
    this.#mayHavePages = false
    return this.pages.delete(keys)
  }

  /** A page is passed over while this peer does not serve, so a break in its service spoils a pass. */
  #servedSince(height: number): boolean {
    const { chain, source } = this.#parts
    return range(chain.height - height).every((at) =>
      includesKey(chain.at(height + 1 + at).header.stores, source.context.network.self),
    )
  }

  async #updatePage(height: number, signal: AbortSignal): Promise<boolean> {
    const { chain, source } = this.#parts
    const key = numberKey(height)
    if (height > chain.height || (!this.serves && !this.pages.has(key))) return false
    const block = chain.at(height)
    const current = entriesOf(block.listing).filter((entry) => chain.isCurrent(height, entry))
    const held = await this.pages.get(key)
    const isWhole = current.every(({ index }) => held?.[index]?.length)
    if (current.length === 0 || (!isWhole && !this.serves))
      return this.pages.has(key) && (await this.pages.delete([key])) > 0
    if (isWhole && held?.filter(({ length }) => length > 0).length === current.length) return false

    const transactions = (isWhole ? held : undefined) ?? (await this.#fetch(block, current, signal))
    const page = transactions.map(() => NO_BYTES)
    for (const { index } of current) page[index] = transactions[index] ?? NO_BYTES
    this.#mayHavePages = true
    await source.context.ledger.flush()
    const wasDamaged = held === undefined && this.pages.has(key)
    await this.pages.put(key, page)
    if (wasDamaged)
      source.context.repairs.announce({ service: 'logs', item: formatLogId(source.id), pieces: 1 })
    return true
  }

  /** Earlier terms' pages are handed over by other stores; each record is checked against the listing. */
  async #fetch(block: FinalBlock, current: Entry[], signal: AbortSignal): Promise<Uint8Array[]> {
    const { source, chain, bodies } = this.#parts
    const { height } = block.header
    const { termStart, stores } = chain.at(chain.height).header
    const earlier = height < termStart ? [...shuffled(chain.at(termStart - 1).header.stores), ...stores] : []
    const fromStore = async (peer: Uint8Array, asking: AbortSignal): Promise<Uint8Array[]> => {
      const { transactions } = await source.context.network.call(peer, getPage, source.place(height), {
        signal: asking,
      })
      const isTrue = current.every((entry) =>
        equalBytes(hash(transactions[entry.index] ?? NO_BYTES), entry.hash),
      )
      ensure(isTrue && transactions.length === block.header.count, 'INVALID_INPUT', 'A page is false')
      return transactions
    }
    return (
      (await bodies.held.get(bodyKey(height, block.id))) ??
      (await source.fromAny(earlier, signal, fromStore)) ??
      source.bodyOf(block, signal)
    )
  }
}
