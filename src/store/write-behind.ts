import { RawBytes } from '../base/codec.ts'
import { Grouped } from '../base/grouped.ts'
import type { Database, Shelf } from './database.ts'

const RECENT = { entries: 1024, valueBytes: 2048 }

/**
 * A shelf whose changes can be read at once and reach the disk on `flush()`. What a failed flush
 * left out goes with the next, so the disk never holds a later change without the earlier ones.
 */
export class WriteBehind {
  readonly #shelf: Shelf<Uint8Array>
  readonly #database: Database
  readonly #unsaved = new Map<string, Uint8Array | undefined>()
  /** What was lately read from the disk, or found missing there. */
  readonly #recent = new Map<string, Uint8Array | undefined>()
  readonly #flushes = new Grouped<null>(() => this.#save())

  constructor(database: Database, name: string) {
    this.#shelf = database.shelf(name, RawBytes)
    this.#database = database
  }

  get(key: string): Uint8Array | undefined {
    if (this.#unsaved.has(key)) return this.#unsaved.get(key)
    if (this.#recent.has(key)) return this.#recent.get(key)
    const value = this.#shelf.get(key)
    if (this.#recent.size === RECENT.entries) this.#recent.clear()
    if ((value?.length ?? 0) <= RECENT.valueBytes) this.#recent.set(key, value)
    return value
  }

  /** `undefined` deletes. */
  set(key: string, value: Uint8Array | undefined): void {
    this.#unsaved.set(key, value)
    this.#recent.delete(key)
  }

  /** Removes the saved keys with `prefix`, or those of them `before` a key. Neither atomic nor synced. */
  async clear(prefix: string, before?: string): Promise<void> {
    await this.#shelf.clear(prefix, before).finally(() => this.#recent.clear())
  }

  /** The entries under `prefix` as they stand at this call, saved or not, in no order and without the prefix. */
  snapshot(prefix: string): AsyncGenerator<[string, Uint8Array]> {
    const unsaved = new Map([...this.#unsaved].filter(([key]) => key.startsWith(prefix)))
    const saved = this.#shelf.entries({ prefix })
    return (async function* merge() {
      for await (const [key, value] of saved) if (!unsaved.has(key)) yield [key.slice(prefix.length), value]
      for (const [key, value] of unsaved) if (value !== undefined) yield [key.slice(prefix.length), value]
    })()
  }

  async flush(): Promise<void> {
    if (this.#unsaved.size > 0) await this.#flushes.add(null)
  }

  async #save(): Promise<void> {
    const changes = [...this.#unsaved]
    if (changes.length === 0) return
    await this.#database.write(
      changes.map(([key, value]) =>
        value === undefined ? this.#shelf.deleting(key) : this.#shelf.putting(key, value),
      ),
    )
    for (const [key, value] of changes) if (this.#unsaved.get(key) === value) this.#unsaved.delete(key)
  }
}
