import { toHex } from '../base/bytes.ts'
import { Changes } from '../base/changes.ts'
import { after } from '../base/clock.ts'
import { hasCode, toError } from '../base/errors.ts'
import { Recent } from '../base/recent.ts'
import { Scope, throwIfAborted } from '../base/signals.ts'
import type { Line } from './line.ts'
import type { Reputation } from './reputation.ts'

const DOUBT_MS = 30_000
const MAX_DOUBTED_PEERS = 4096
const MAX_PATIENCE_MS = 10_000
const PATIENCE_FACTOR = 3
const SMOOTHING = 0.2
/** Before its first bytes can come, a peer may have to be dialled, asked and given credit. */
const ROUND_TRIPS_TO_BEGIN = 8

/** What one kind of request has taught: how long answers take, and who was lately slow, absent or false. */
export class Experience {
  readonly #minPatienceMs: number
  readonly #doubted = new Recent<string, 'slow' | 'false'>(MAX_DOUBTED_PEERS, DOUBT_MS)
  readonly #reputation: Reputation | undefined
  #typicalMs: number

  /** With `reputation`, false answers count towards a ban; give it only if they prove their sender's fault. */
  constructor(minPatienceMs: number, reputation?: Reputation) {
    this.#reputation = reputation
    this.#minPatienceMs = minPatienceMs
    this.#typicalMs = minPatienceMs
  }

  /** How long to wait for one peer before also asking another. */
  get patienceMs(): number {
    return Math.min(MAX_PATIENCE_MS, Math.max(this.#minPatienceMs, PATIENCE_FACTOR * this.#typicalMs))
  }

  doubts(peer: Uint8Array): boolean {
    return this.#doubted.has(toHex(peer))
  }

  noteAnswer(peer: Uint8Array, ms: number): void {
    this.#typicalMs += SMOOTHING * (ms - this.#typicalMs)
    if (this.#doubted.get(toHex(peer)) === 'slow') this.#doubted.delete(toHex(peer))
  }

  noteSlow(peer: Uint8Array): void {
    if (!this.doubts(peer)) this.#doubted.set(toHex(peer), 'slow')
  }

  noteFalse(peer: Uint8Array): void {
    this.#doubted.set(toHex(peer), 'false')
    this.#reputation?.report(peer, 'false-data')
  }
}

export interface Gathering<Source> {
  /** The best first. Those whose peer is in doubt go last. */
  sources: readonly Source[]
  /** Fetches from one source and keeps the result; throws if there is none. */
  ask(source: Source, signal: AbortSignal): Promise<void>
  experience: Experience
  /** For long answers. With it, a source is late only if our line has room, and it sends little all the same. */
  line?: Line
  /** Ends the requests that are still running. */
  signal: AbortSignal
}

/** Asks as few sources as it needs, and another for each that fails or falls behind. */
export class Gatherer<Source extends { peer: Uint8Array }> {
  readonly failures: { source: Source; error: Error }[] = []
  readonly #gathering: Gathering<Source>
  readonly #unasked: Source[]
  readonly #changes = new Changes()
  readonly #running = new Set<{ overdue: boolean }>()

  constructor(gathering: Gathering<Source>) {
    this.#gathering = gathering
    this.#unasked = [...gathering.sources]
  }

  /** Resolves to `true` once nothing is missing, or to `false` when no source is left. It may be called again. */
  async until(missing: () => number): Promise<boolean> {
    const { signal } = this.#gathering
    while (missing() > 0) {
      throwIfAborted(signal)
      let expected = [...this.#running].filter(({ overdue }) => !overdue).length
      for (; expected < missing(); expected++) {
        const source = this.#takeBest()
        if (source === undefined) break
        void this.#ask(source)
      }
      if (this.#running.size === 0) return false
      await this.#changes.next(signal)
    }
    return true
  }

  #takeBest(): Source | undefined {
    const at = this.#unasked.findIndex(({ peer }) => !this.#gathering.experience.doubts(peer))
    return this.#unasked.splice(Math.max(0, at), 1)[0]
  }

  /** Returns the way to cancel. */
  #whenOverdue({ peer }: Source, callback: () => void): () => void {
    const { experience, line } = this.#gathering
    if (line === undefined) return after(experience.patienceMs, callback)
    const patienceMs = Math.max(experience.patienceMs, ROUND_TRIPS_TO_BEGIN * line.rttMs)
    const spanMs = Math.min(patienceMs / 2, line.download.window.flightMs + line.rttMs)
    const watch = (): void => {
      const [since, isSlow] = [performance.now(), line.watch(peer)]
      cancel = line.after(spanMs, () => (isSlow() ? confirm(since) : watch()))
    }
    // An outage, even in its first moments, makes every peer look slow.
    const confirm = (since: number): void => {
      const asking = new Scope()
      cancel = () => asking.close()
      void line
        .wasCutSince(since, asking.signal)
        .catch(() => false)
        .then((wasCut) => asking.signal.aborted || (wasCut ? watch : callback)())
    }
    let cancel = line.after(patienceMs - spanMs, watch)
    return () => cancel()
  }

  async #ask(source: Source): Promise<void> {
    const { experience, signal } = this.#gathering
    const request = { overdue: false }
    const startedAt = performance.now()
    const stopWatching = this.#whenOverdue(source, () => {
      request.overdue = true
      experience.noteSlow(source.peer)
      this.#changes.announce()
    })
    this.#running.add(request)
    try {
      await Promise.resolve().then(() => this.#gathering.ask(source, signal))
      experience.noteAnswer(source.peer, performance.now() - startedAt)
    } catch (error) {
      this.failures.push({ source, error: toError(error) })
      // Lacking one thing, or being busy, says nothing about the next request.
      if (!signal.aborted && !hasCode(error, 'NOT_FOUND', 'BUSY')) experience.noteSlow(source.peer)
    } finally {
      stopWatching()
      this.#running.delete(request)
      this.#changes.announce()
    }
  }
}
