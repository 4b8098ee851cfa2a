import { toHex } from '../../base/bytes.ts'
import { Grouped } from '../../base/grouped.ts'
import { Count } from '../../generated/ledger-state.ts'
import type { Database, Shelf } from '../../store/database.ts'
import type { Counter } from '../rounds/write.ts'

/** Numbers are reserved ahead, so that only one write in so many waits for this peer's disk. */
const RESERVED_AT_ONCE = 1024

/** A single writer's counter, which never goes back, even after a crash. */
export class DurableCounter implements Counter {
  readonly #shelf: Shelf<Count>
  readonly #key: string
  readonly #reservations = new Grouped<null>(() => this.#reserve())
  #last: number
  #reserved: number

  constructor(database: Database, bucket: Uint8Array) {
    this.#shelf = database.shelf('kv-counters/1', Count)
    this.#key = toHex(bucket)
    this.#last = this.#reserved = this.#shelf.get(this.#key)?.value ?? 0
  }

  async next(floor: number): Promise<number> {
    const number = (this.#last = Math.max(this.#last, floor) + 1)
    if (number > this.#reserved) await this.#reservations.add(null)
    return number
  }

  erase(): Promise<void> {
    return this.#shelf.delete(this.#key)
  }

  async #reserve(): Promise<void> {
    const value = this.#last + RESERVED_AT_ONCE
    await this.#shelf.put(this.#key, { value })
    this.#reserved = value
  }
}
