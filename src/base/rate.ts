import { sleep } from './signals.ts'

/** A token bucket: `perSecond` on average, up to `burst` at once. */
export class RateLimit {
  readonly #perMs: number
  readonly #burst: number
  #tokens: number
  #filledAt = performance.now()

  constructor(perSecond: number, burst: number) {
    this.#perMs = perSecond / 1000
    this.#burst = burst
    this.#tokens = burst
  }

  tryTake(amount = 1): boolean {
    this.#refill()
    if (this.#tokens < amount) return false
    this.#tokens -= amount
    return true
  }

  /** Takes `amount` on credit, and waits until the debt is paid off. */
  async take(amount: number, signal: AbortSignal): Promise<void> {
    this.#refill()
    this.#tokens -= amount
    if (this.#tokens < 0) await sleep(-this.#tokens / this.#perMs, signal)
  }

  #refill(): void {
    const now = performance.now()
    this.#tokens = Math.min(this.#burst, this.#tokens + (now - this.#filledAt) * this.#perMs)
    this.#filledAt = now
  }
}
