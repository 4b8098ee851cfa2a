import { Changes } from '../base/changes.ts'
import { after } from '../base/clock.ts'
import { HoldfastError } from '../base/errors.ts'
import { atMost, Scope, scoped } from '../base/signals.ts'

/** How long work that was under way waits for the network. */
const LONG_PATIENCE_MS = 15 * 60_000
/** For work that no peer had answered yet, and for peers whose hosts say that they are gone. */
const SHORT_PATIENCE_MS = 30_000
/** For work that would begin while other work is paused. */
const NEWCOMER_PATIENCE_MS = 10_000
/** After an outage it takes this long to find and replace the connections that did not survive it. */
const RECOVERY_MS = 5000
/** A peer heard this lately shows that the line is up. */
const FRESH_MS = 250

interface Hold {
  since: number
  hadConnections: boolean
}

/**
 * Tells a peer's silence from that of our own line. While somebody holds on to work in progress, an outage
 * stops the clocks of all calls, which then go on where they were. `Keepalive` does the probing.
 */
export class Outages {
  /** Whether an outage has paused work. */
  isCut = false
  /** Announced when `isCut` changes. */
  readonly changes = new Changes()
  /** Announced when somebody needs to know whether the line is up. */
  readonly doubts = new Changes()
  heardAt = -Infinity
  hasConnections: () => boolean = () => false
  /** A peer that can do its work alone, as a founder can, does not wait for others to come back. */
  needsOthers: () => boolean = () => true
  readonly #holds = new Set<Hold>()
  readonly #news = new Changes()
  #listeners = 0
  #patience = new Scope()
  #latestAnsweredCallAt = -Infinity
  #endedAt = -Infinity
  #cutMs = 0

  /** Fires, with `UNAVAILABLE`, when an outage has lasted too long. There is a new one when it ends. */
  get signal(): AbortSignal {
    return this.#patience.signal
  }

  /** Work that began with no network at all does not wait for one. */
  get isHeld(): boolean {
    for (const hold of this.#holds)
      if (hold.hadConnections || this.#wasAnswered(hold)) return this.needsOthers()
    return false
  }

  /** Whether somebody waits to learn if the line is up. */
  get isDoubted(): boolean {
    return this.#listeners > 0
  }

  /** The time since then, or since the last outage if that is shorter. */
  upMsSince(time: number): number {
    return this.isCut ? 0 : performance.now() - Math.max(time, this.#endedAt)
  }

  /** Makes calls wait through outages, until the function that it returns is called. */
  hold(): () => void {
    const hold = { since: performance.now(), hadConnections: this.hasConnections() }
    this.#holds.add(hold)
    return () => {
      if (!this.#holds.delete(hold) || this.isHeld) return
      this.#resume()
      this.#news.announce()
    }
  }

  /** Holds the line for a user's call. One that is made in an outage waits only a moment for its end. */
  async during<T>(signal: AbortSignal, work: () => Promise<T>): Promise<T> {
    if (this.isCut) await this.awaitResumption(signal)
    const release = this.hold()
    try {
      return await work()
    } finally {
      release()
    }
  }

  /** Throws `UNAVAILABLE` unless the outage, if there is one, ends soon. */
  async awaitResumption(signal: AbortSignal): Promise<void> {
    await atMost(NEWCOMER_PATIENCE_MS, signal, (limited) => this.changes.until(() => !this.isCut, limited))
    if (this.isCut) throw noNetwork()
  }

  /** A timer that starts again after an outage. Returns the way to cancel. */
  readonly after = (ms: number, callback: () => void): (() => void) => {
    const since = performance.now() - RECOVERY_MS
    let cancel = after(ms, () => {
      const isSure = this.#endedAt < since && performance.now() - this.heardAt < FRESH_MS
      if (isSure || !this.isHeld) return callback()
      const asking = new Scope()
      cancel = () => asking.close()
      void this.wasCutSince(since, asking.signal)
        .catch(() => false)
        .then((wasCut) => {
          if (asking.signal.aborted) return
          if (wasCut) cancel = this.after(ms, callback)
          else callback()
        })
    })
    return () => cancel()
  }

  /** Waits for the next sign of life from any peer, which is the end of an outage if there is one. */
  async wasCutSince(time: number, signal: AbortSignal): Promise<boolean> {
    if (this.isHeld) await this.#nextNews(signal)
    return this.isHeld && this.#endedAt >= time
  }

  async #nextNews(signal: AbortSignal): Promise<void> {
    this.#listeners++
    try {
      this.doubts.announce()
      await scoped([signal, this.signal], (either) => this.#news.next(either))
    } finally {
      this.#listeners--
    }
  }

  noteHeard(): void {
    this.heardAt = performance.now()
    this.#resume()
    if (this.isDoubted) this.#news.announce()
  }

  noteAnswered(calledAt: number): void {
    this.#latestAnsweredCallAt = Math.max(this.#latestAnsweredCallAt, calledAt)
  }

  /** Notes that nobody could be reached for another `ms`. `isRefused` if their hosts answered all the same. */
  noteCut(ms: number, isRefused: boolean): void {
    this.#cutMs += ms
    if (!this.isCut) {
      this.isCut = true
      this.changes.announce()
    }
    const isUnderWay = [...this.#holds].some((hold) => this.#wasAnswered(hold))
    if (this.#cutMs > patienceMs(isUnderWay, isRefused)) this.#patience.close(noNetwork())
  }

  /** The process did not run for a while, as when a laptop sleeps. */
  noteSleep(): void {
    this.#endedAt = performance.now()
  }

  #wasAnswered({ since }: Hold): boolean {
    return since <= this.#latestAnsweredCallAt
  }

  #resume(): void {
    if (!this.isCut) return
    this.isCut = false
    this.#cutMs = 0
    this.#endedAt = performance.now()
    if (this.signal.aborted) this.#patience = new Scope()
    this.changes.announce()
  }
}

function patienceMs(isUnderWay: boolean, isRefused: boolean): number {
  if (isUnderWay) return isRefused ? SHORT_PATIENCE_MS : LONG_PATIENCE_MS
  return isRefused ? 0 : SHORT_PATIENCE_MS
}

function noNetwork(): HoldfastError {
  return new HoldfastError(
    'UNAVAILABLE',
    "No peer can be reached; check this machine's connection, and that the network's peers run",
  )
}
