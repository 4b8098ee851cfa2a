import { Scope, timedOut } from '../base/signals.ts'
import type { Line } from './line.ts'
import type { AnyMethod } from './method.ts'
import type { Rank } from './scheduler.ts'

export interface CallOptions {
  signal?: AbortSignal
  /** Shortens the time that the method gives a peer to answer. */
  timeoutMs?: number
  /** When, by `performance.now()`, the work began that the call is part of. Older work gets the line first. */
  since?: number
}

export function timeoutOf(method: AnyMethod, { timeoutMs = Infinity }: CallOptions): number {
  return Math.ceil(Math.min(timeoutMs, method.timeoutMs))
}

export function waitingFor({ protocol, name }: AnyMethod): string {
  return `waiting for a peer to answer ${protocol}.${name}`
}

/** A call under way. Its clock runs only while the next move is the other peer's. */
export class Call extends Scope {
  readonly method: AnyMethod
  readonly timeoutMs: number
  readonly rank: Rank
  readonly startedAt = performance.now()
  readonly #line: Line
  #cancelTimer: (() => void) | undefined

  constructor(method: AnyMethod, options: CallOptions, line: Line, stopping: AbortSignal) {
    super([options.signal, stopping, line.signal])
    this.method = method
    this.timeoutMs = timeoutOf(method, options)
    this.rank = { priority: method.priority ?? 'prompt', since: options.since ?? this.startedAt }
    this.#line = line
    this.startClock()
  }

  /**
   * Starts the clock. When the peer's time is up, `graceMs` says how much longer its move may be under way, and
   * is asked again, with the number of times that it was, until it says 0.
   */
  startClock(graceMs: (times: number) => number = () => 0): void {
    const wait = (ms: number, times: number): void => {
      this.#cancelTimer = this.#line.after(ms, () => {
        const more = graceMs(times)
        if (more > 0) return wait(more, times + 1)
        this.close(timedOut({ ms: this.timeoutMs, while: waitingFor(this.method) }))
      })
    }
    this.stopClock()
    if (!this.signal.aborted) wait(this.timeoutMs, 0)
  }

  stopClock(): void {
    this.#cancelTimer?.()
  }

  /** Ends the call, and its clock. */
  end(): void {
    this.stopClock()
    this.close()
  }
}
