import { present } from '../base/errors.ts'

/** In bytes of the file, and not those that cross the network for it. */
export interface Progress {
  /** Stored, taken by an upload relay, or checked. A put reaches its total only once all is safe. */
  done: number
  /** `undefined` while the length is unknown. */
  total: number | undefined
  /** Bytes a second, of late and outages aside. 0 before the first bytes, and while waiting. */
  rate?: number
  /** At that rate. `undefined` without a rate or a total. */
  remainingMs?: number
  /** An outage has paused the transfer, which goes on by itself. */
  waiting?: boolean
}

/** Long enough to span several segments on a slow line. */
const RATE_WINDOW_MS = 20_000
const SAMPLE_MS = 500

/** Counts a transfer's bytes, and reports them with their rate. */
export class ProgressMeter {
  readonly #report: ((progress: Progress) => void) | undefined
  #done = 0
  #total: number | undefined
  /** The first is the latest from before the window. Their times leave the outages out. */
  #samples = [{ at: performance.now(), done: 0 }]
  #waitedMs = 0
  #waitingSince: number | undefined

  constructor(report: ((progress: Progress) => void) | undefined) {
    this.#report = report
  }

  /** `done` is what an earlier run left, which counts for no rate. */
  begin(total: number | undefined, done = 0): void {
    this.#total = total
    this.#done = done
    this.#samples = [{ at: this.#now(), done }]
  }

  advance(bytes: number): void {
    const sample = { at: this.#now(), done: (this.#done += bytes) }
    const samples = this.#samples
    if (sample.at - (samples.at(-2)?.at ?? -Infinity) < SAMPLE_MS) samples.pop()
    samples.push(sample)
    while (sample.at - present(samples[1]).at > RATE_WINDOW_MS) samples.shift()
    this.#report?.(this.#progress())
  }

  setWaiting(isWaiting: boolean): void {
    if (isWaiting === (this.#waitingSince !== undefined)) return
    if (this.#waitingSince !== undefined) this.#waitedMs += performance.now() - this.#waitingSince
    this.#waitingSince = isWaiting ? performance.now() : undefined
    this.#report?.(this.#progress())
  }

  #now(): number {
    return (this.#waitingSince ?? performance.now()) - this.#waitedMs
  }

  #progress(): Progress {
    const [done, total, waiting] = [this.#done, this.#total, this.#waitingSince !== undefined]
    const [first, last] = [present(this.#samples[0]), present(this.#samples.at(-1))]
    const rate = waiting ? 0 : Math.ceil((1000 * (last.done - first.done)) / Math.max(1, last.at - first.at))
    const remainingMs =
      total === undefined || rate === 0 ? undefined : Math.ceil((1000 * Math.max(0, total - done)) / rate)
    return { done, total, rate, remainingMs, waiting }
  }
}
