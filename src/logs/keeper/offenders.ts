import { toHex } from '../../base/bytes.ts'
import { ensure } from '../../base/errors.ts'
import { RateLimit } from '../../base/rate.ts'
import { Recent } from '../../base/recent.ts'

// An honest producer's late duplicates look like replays, so a few offences are free.
const FREE_AT_ONCE = 64
const FREE_PER_SECOND = 16
const FIRST_BAN_MS = 5000
const LONGEST_BAN_MS = 3_600_000

/** Senders whose transactions keep being refused are shut out, each time for twice as long. */
export class Offenders {
  readonly #records = new Recent<string, { grace: RateLimit; banMs: number; until: number }>(4096)

  note(sender: Uint8Array): void {
    const record = this.#records.obtain(toHex(sender), () => ({
      grace: new RateLimit(FREE_PER_SECOND, FREE_AT_ONCE),
      banMs: FIRST_BAN_MS,
      until: 0,
    }))
    if (record.grace.tryTake() || performance.now() < record.until) return
    record.until = performance.now() + record.banMs
    record.banMs = Math.min(2 * record.banMs, LONGEST_BAN_MS)
  }

  ensureWelcome(sender: Uint8Array): void {
    const left = (this.#records.get(toHex(sender))?.until ?? 0) - performance.now()
    ensure(
      left <= 0,
      'BUSY',
      `Too many of this peer's transactions were refused; wait ${Math.ceil(left / 1000)} s`,
    )
  }
}
