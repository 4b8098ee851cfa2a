import type { Clock } from '../../base/clock.ts'
import { Recent } from '../../base/recent.ts'
import { waitAfter } from '../rules.ts'

const MAX_ENTRIES = 16_384

/** Remembers what has failed, and how long to leave it alone. */
export class Backoff {
  readonly #clock: Clock
  readonly #firstMs: number
  readonly #failures = new Recent<string, { count: number; until: number }>(MAX_ENTRIES)

  constructor(clock: Clock, firstMs: number) {
    this.#clock = clock
    this.#firstMs = firstMs
  }

  isWaiting(key: string): boolean {
    return this.#clock.now() < (this.#failures.get(key)?.until ?? -Infinity)
  }

  noteFailure(key: string): void {
    const count = this.#failures.get(key)?.count ?? 0
    this.#failures.set(key, { count: count + 1, until: this.#clock.now() + waitAfter(count, this.#firstMs) })
  }

  clear(): void {
    this.#failures.clear()
  }
}
