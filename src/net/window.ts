import { KiB } from '../base/bytes.ts'

/** The slowest line that is planned for, in bytes per millisecond. It stands in for a rate not yet measured. */
export const SLOWEST_RATE = 100
/** A longer round trip is a queue, not a distance. */
export const MAX_RTT_MS = 2000

const INITIAL_BYTES = 64 * KiB
const MIN_BYTES = 4 * KiB
/** Covers the pauses of the two event loops, however short the round trip. */
const SLACK_MS = 100
const RATE_MEMORY_MS = 2000
const BEST_RATE_MEMORY_MS = 60_000
/** Over this long, a shaper's burst or a pause for emptying hardly shows. */
const SUSTAINED_MS = 1000

/** The highest value of the last one or two periods. */
class Peak {
  #current = 0
  #previous = 0
  #startedAt = -Infinity

  get value(): number {
    return Math.max(this.#current, this.#previous)
  }

  note(value: number, now: number, periodMs: number): void {
    if (now - this.#startedAt > periodMs) {
      this.#previous = now - this.#startedAt > 2 * periodMs ? 0 : this.#current
      this.#current = 0
      this.#startedAt = now
    }
    this.#current = Math.max(this.#current, value)
  }
}

/**
 * How many bytes to keep in flight over a line, or to one peer: what was lately delivered in two round trips.
 * One of them keeps the line full, and the other shows when it could carry more. Rates are sampled as in BBR.
 */
export class Window {
  inFlight = 0
  /** All bytes that have arrived. */
  delivered = 0
  readonly #rate = new Peak()
  readonly #bestRate = new Peak()
  readonly #sustainedRate = new Peak()
  /** The bytes that arrived in the present span of `SUSTAINED_MS`, and in the one before. */
  #span = { number: 0, bytes: 0, bytesBefore: 0 }
  #rttMs = 0
  #movedAt = -Infinity
  #deliveredAtStart = 0

  /** Bytes per millisecond, or 0 before the first delivery. */
  get rate(): number {
    return this.#rate.value
  }

  /** The same over the last minutes. */
  get bestRate(): number {
    return this.#bestRate.value
  }

  /** The most that it has carried for a whole second, over the last minutes. */
  get sustainedRate(): number {
    return this.#sustainedRate.value
  }

  /** Over the last one to two seconds. */
  recentRate(now: number): number {
    const { bytes, bytesBefore } = this.#spanAt(now)
    return (bytes + bytesBefore) / (SUSTAINED_MS + (now % SUSTAINED_MS))
  }

  /** How long the bytes of a full window are under way. */
  get flightMs(): number {
    return 2 * this.#rttMs + SLACK_MS
  }

  get rttMs(): number {
    return this.#rttMs
  }

  set rttMs(ms: number) {
    this.#rttMs = Math.min(ms, MAX_RTT_MS)
  }

  limit(now: number): number {
    if (this.#isStale(now)) return INITIAL_BYTES
    // It at most doubles in a round trip, and the first samples, which are low, do not shrink it at once.
    const proven = this.delivered - this.#deliveredAtStart
    const target = Math.max(this.rate * this.flightMs, INITIAL_BYTES - proven, MIN_BYTES)
    return Math.min(INITIAL_BYTES + proven, target)
  }

  noteSent(bytes: number, now: number): void {
    if (this.#isStale(now)) this.#deliveredAtStart = this.delivered
    this.inFlight += bytes
    this.#movedAt = now
  }

  noteDelivered(bytes: number, now: number): void {
    this.inFlight -= bytes
    this.delivered += bytes
    this.#sustainedRate.note((this.#spanAt(now).bytes += bytes) / SUSTAINED_MS, now, BEST_RATE_MEMORY_MS)
    this.#movedAt = now
  }

  /** Samples the rate since a time at which `delivered` was `deliveredThen`. */
  noteRate(deliveredThen: number, then: number, now: number): void {
    const rate = (this.delivered - deliveredThen) / Math.max(1, now - then)
    this.#rate.note(rate, now, this.#memoryMs)
    this.#bestRate.note(rate, now, BEST_RATE_MEMORY_MS)
  }

  #spanAt(now: number): { bytes: number; bytesBefore: number } {
    const number = Math.floor(now / SUSTAINED_MS)
    const { number: last, bytes } = this.#span
    if (number !== last) this.#span = { number, bytes: 0, bytesBefore: number === last + 1 ? bytes : 0 }
    return this.#span
  }

  get #memoryMs(): number {
    return Math.max(RATE_MEMORY_MS, 2 * this.flightMs)
  }

  /** After a pause the line may be another. */
  #isStale(now: number): boolean {
    return this.inFlight === 0 && now - this.#movedAt > this.#memoryMs
  }
}
