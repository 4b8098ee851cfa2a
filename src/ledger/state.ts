import type { Codec } from '../base/codec.ts'
import { present } from '../base/errors.ts'
import { range } from '../base/lists.ts'
import { Count } from '../generated/ledger-state.ts'

/** The ledger's state: bytes under text keys. Rules read it by key alone, so no call can scan it. */
export interface State {
  get(key: string): Uint8Array | undefined
}

/** Changes on top of a state. A deleted key maps to `undefined`. */
export class Draft implements State {
  readonly changes = new Map<string, Uint8Array | undefined>()
  readonly #base: State

  constructor(base: State) {
    this.#base = base
  }

  get(key: string): Uint8Array | undefined {
    return this.changes.has(key) ? this.changes.get(key) : this.#base.get(key)
  }

  /** Keeps all the changes that `work` makes, or none if it throws. */
  atomically(work: (draft: Draft) => void): void {
    const attempt = new Draft(this)
    work(attempt)
    for (const [key, value] of attempt.changes) this.changes.set(key, value)
  }
}

type Key = string | number

/** Records of one type. */
export class Table<T> {
  readonly prefix: string
  readonly codec: Codec<T>

  constructor(name: string, codec: Codec<T>) {
    this.prefix = `${name}/`
    this.codec = codec
  }

  get(state: State, key: Key): T | undefined {
    const bytes = state.get(`${this.prefix}${key}`)
    return bytes && this.codec.decode(bytes)
  }

  /** For a missing record, gives one whose fields are all zero. */
  getOrBlank(state: State, key: Key): T {
    return this.get(state, key) ?? this.codec.decode(new Uint8Array(0))
  }

  set(draft: Draft, key: Key, value: T): void {
    draft.changes.set(`${this.prefix}${key}`, this.codec.encode(value))
  }

  update(draft: Draft, key: Key, change: (value: T) => void): void {
    const value = this.getOrBlank(draft, key)
    change(value)
    this.set(draft, key, value)
  }

  delete(draft: Draft, key: Key): void {
    draft.changes.set(`${this.prefix}${key}`, undefined)
  }

  /** Picks this table's keys out of the keys that a block changed. */
  keysAmong(changed: readonly string[]): string[] {
    return changed.filter((key) => key.startsWith(this.prefix)).map((key) => key.slice(this.prefix.length))
  }
}

/** A stack of records under each key. A push costs the same however long it is. */
export class Stacks<T> {
  readonly #lengths: Table<Count>
  readonly #items: Table<T>

  constructor(name: string, codec: Codec<T>) {
    this.#lengths = new Table(`${name}.length`, Count)
    this.#items = new Table(name, codec)
  }

  length(state: State, key: Key): number {
    return this.#lengths.getOrBlank(state, key).value
  }

  all(state: State, key: Key): T[] {
    return range(this.length(state, key)).map((index) => present(this.#items.get(state, `${key}/${index}`)))
  }

  push(draft: Draft, key: Key, item: T): void {
    const length = this.length(draft, key)
    this.#items.set(draft, `${key}/${length}`, item)
    this.#lengths.set(draft, key, { value: length + 1 })
  }

  /** Removes and returns the newest items. */
  pop(draft: Draft, key: Key, most = Infinity): T[] {
    const popped: T[] = []
    let length = this.length(draft, key)
    if (length === 0) return popped
    while (length > 0 && popped.length < most) {
      popped.push(present(this.#items.get(draft, `${key}/${--length}`)))
      this.#items.delete(draft, `${key}/${length}`)
    }
    if (length === 0) this.#lengths.delete(draft, key)
    else this.#lengths.set(draft, key, { value: length })
    return popped
  }
}
