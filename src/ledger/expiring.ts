import type { Codec } from '../base/codec.ts'
import { Count } from '../generated/ledger-state.ts'
import { currentEpoch } from './rules/committee.ts'
import { type Draft, Stacks, type State, Table } from './state.ts'

/** For so many epochs after its end, a record can still say "expired" and not just "unknown". */
export const REMEMBERED_EPOCHS = 100
const SWEPT_PER_BLOCK = 256

const Text: Codec<string> = {
  encode: (text) => Buffer.from(text),
  decode: (bytes) => Buffer.from(bytes).toString(),
}

/** Records that last until an epoch, and leave the state some time after. */
export class ExpiringTable<T> extends Table<T> {
  readonly #endEpochOf: (record: T) => number
  readonly #ending: Stacks<string>
  readonly #cursor: Table<Count>

  constructor(name: string, codec: Codec<T>, endEpochOf: (record: T) => number) {
    super(name, codec)
    this.#endEpochOf = endEpochOf
    this.#ending = new Stacks(`${name}.ending`, Text)
    this.#cursor = new Table(`${name}.swept`, Count)
  }

  isLive(state: State, record: T): boolean {
    return currentEpoch(state).number < this.#endEpochOf(record)
  }

  /** The record, unless it has expired. */
  live(state: State, key: string): T | undefined {
    const record = this.get(state, key)
    return record !== undefined && this.isLive(state, record) ? record : undefined
  }

  override set(draft: Draft, key: string, record: T): void {
    const old = this.get(draft, key)
    const endEpoch = this.#endEpochOf(record)
    if (old === undefined || this.#endEpochOf(old) !== endEpoch) this.#ending.push(draft, endEpoch, key)
    super.set(draft, key, record)
  }

  /** A bounded step, for a module's `endBlock`. */
  sweep(draft: Draft): void {
    const epoch = this.#cursor.getOrBlank(draft, 'next').value
    if (epoch + REMEMBERED_EPOCHS > currentEpoch(draft).number) return
    const keys = this.#ending.pop(draft, epoch, SWEPT_PER_BLOCK)
    for (const key of keys) {
      const record = this.get(draft, key)
      if (record !== undefined && this.#endEpochOf(record) <= epoch) this.delete(draft, key)
    }
    if (keys.length < SWEPT_PER_BLOCK) this.#cursor.set(draft, 'next', { value: epoch + 1 })
  }
}
