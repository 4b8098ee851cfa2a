import { KiB } from '../base/bytes.ts'
import { PRIORITIES, type Priority } from './method.ts'
import { SLOWEST_RATE, Window } from './window.ts'

export const MAX_SLICE_BYTES = 256 * KiB
const MIN_SLICE_BYTES = 4 * KiB
const SLICES_PER_WINDOW = 8
/** A slice that the line carries so soon holds nothing up, and a shorter one would only cost more work. */
const BRIEF_MS = 5
const MIN_UNSLICED_BYTES = 8 * KiB
const UNSLICED_PER_WINDOW = 16
/** Bytes that take this many times their due are held up at the peer, and leave our line to others. */
const LATE_FACTOR = 3
/** A peer that owes bytes earns a millisecond with each, so a trickle is as good as silence. */
const STALL_MS = 30_000
/** Only an empty line shows its round trip, so it is emptied now and then. */
const EMPTYING = { ms: 10_000, flights: 20 }
const FLIGHTS_PER_PROBE = 2
const TICK_MS = 100

/** One direction of the way to one peer. */
export class Path {
  readonly window = new Window()
  /** Its round trip on an empty line. */
  baseRttMs: number | undefined
  stalledMs = 0
  servedAt = 0
}

export interface Rank {
  priority: Priority
  /** When the work began that the body is part of. The oldest goes first. */
  since: number
}

export interface Load extends Rank {
  path: Path
  length: number
  /** A peer's responses take turns with those of other peers, and with our own work. */
  isResponse?: boolean
  /** It cannot be cut, and shows no progress until it has all arrived. */
  isWhole?: boolean
  /** Puts the bytes from `start` to `end` in flight, by sending them or by allowing them. */
  release(start: number, end: number): void
  onStall(): void
}

interface Slice {
  end: number
  releasedAt: number
  lateAt: number
  /** The state of the line and of the path when it left. */
  line: { delivered: number; wasEmpty: boolean; queueMs: number }
  path: { delivered: number; wasEmpty: boolean }
}

/** A body under way. */
export interface Transfer {
  readonly body: Load
  readonly slices: Slice[]
  allowed: number
  released: number
  delivered: number
}

/**
 * Shares out one direction of a peer's line. It keeps a window of bytes in flight in all, and another to
 * each peer, so that queues stay here, where small messages can pass them, and not in the network.
 */
export class Scheduler {
  /** Whether something waits for room on the line. */
  isFull = false
  /** All bytes that have arrived of bodies that are not bulk. */
  promptBytes = 0
  readonly window = new Window()
  readonly #isPaused: () => boolean
  readonly #transfers = new Set<Transfer>()
  readonly #own = { servedAt: 0 }
  #turn = 0
  #probedAt = 0
  #emptyAt = 0
  #emptyRttMs = 0
  #usualRttMs = 0
  #ticker: NodeJS.Timeout | undefined
  #isPumpDue = false

  /** While `isPaused`, no peer is blamed for a stall. */
  constructor(isPaused: () => boolean) {
    this.#isPaused = isPaused
  }

  /** A body up to this length is not worth scheduling. */
  get unslicedBytes(): number {
    const share = this.window.limit(performance.now()) / UNSLICED_PER_WINDOW
    return Math.floor(Math.min(MAX_SLICE_BYTES, Math.max(MIN_UNSLICED_BYTES, share)))
  }

  /** How long the bytes in flight can hold up a message that is sent now. */
  get delayMs(): number {
    return this.window.inFlight / this.#rate
  }

  hasBodyOn(path: Path): boolean {
    return [...this.#transfers].some(({ body }) => body.path === path)
  }

  add(body: Load, allowed = body.length): Transfer {
    const transfer = { body, slices: [], allowed, released: 0, delivered: 0 }
    this.#transfers.add(transfer)
    this.#ticker ??= setInterval(() => this.#tick(), TICK_MS)
    this.#pumpSoon()
    return transfer
  }

  allow(transfer: Transfer, upTo: number): void {
    transfer.allowed = Math.max(transfer.allowed, upTo)
    this.#pumpSoon()
  }

  /** Notes that the bytes before `upTo` have arrived. A transfer that is complete is removed. */
  deliver(transfer: Transfer, upTo: number): void {
    const bytes = upTo - transfer.delivered
    if (bytes <= 0 || !this.#transfers.has(transfer)) return
    const { path, length, priority } = transfer.body
    const now = performance.now()
    transfer.delivered = upTo
    if (priority !== 'bulk') this.promptBytes += bytes
    this.window.noteDelivered(bytes, now)
    path.window.noteDelivered(bytes, now)
    path.stalledMs = Math.max(0, path.stalledMs - bytes)
    for (let [slice] = transfer.slices; slice !== undefined && slice.end <= upTo; [slice] = transfer.slices) {
      transfer.slices.shift()
      this.#measure(slice, path, now)
    }
    if (upTo === length) this.remove(transfer)
    else this.#pumpSoon()
  }

  remove(transfer: Transfer): void {
    if (!this.#transfers.delete(transfer)) return
    const inFlight = transfer.released - transfer.delivered
    this.window.inFlight -= inFlight
    transfer.body.path.window.inFlight -= inFlight
    if (this.#transfers.size > 0) return this.#pumpSoon()
    clearInterval(this.#ticker)
    this.#ticker = undefined
    this.isFull = false
  }

  #measure(slice: Slice, path: Path, now: number): void {
    const rttMs = now - slice.releasedAt
    const baseRttMs = slice.line.wasEmpty
      ? rttMs
      : (path.baseRttMs ?? Math.max(0, rttMs - slice.line.queueMs))
    path.baseRttMs = Math.min(baseRttMs, rttMs)
    if (slice.path.wasEmpty) path.window.rttMs = rttMs
    if (slice.line.wasEmpty) this.#emptyRttMs = rttMs
    // The peer that found the line empty may be nearer than those that most bytes go to.
    this.#usualRttMs += (path.baseRttMs - this.#usualRttMs) / SLICES_PER_WINDOW
    this.window.rttMs = Math.max(this.#emptyRttMs, this.#usualRttMs)
    this.window.noteRate(slice.line.delivered, slice.releasedAt, now)
    path.window.noteRate(slice.path.delivered, slice.releasedAt, now)
  }

  #tick(): void {
    const owed = [...this.#transfers].filter(({ slices, body }) => slices.length > 0 && !body.isWhole)
    if (!this.#isPaused())
      for (const path of new Set(owed.map(({ body }) => body.path))) path.stalledMs += TICK_MS
    for (const { body } of owed.filter(({ body }) => body.path.stalledMs > STALL_MS)) {
      body.path.stalledMs = 0
      body.onStall()
    }
    this.#pump()
  }

  /** Whatever else this turn brings is then ranked with it. */
  #pumpSoon(): void {
    if (this.#isPumpDue) return
    this.#isPumpDue = true
    queueMicrotask(() => {
      this.#isPumpDue = false
      this.#pump()
    })
  }

  #pump(): void {
    const now = performance.now()
    let onLine = 0
    for (const { slices, released, delivered } of this.#transfers)
      if (now < (slices[0]?.lateAt ?? 0)) onLine += released - delivered
    if (onLine === 0) this.#emptyAt = now
    const isEmptying = now - this.#emptyAt > EMPTYING.ms + EMPTYING.flights * this.window.flightMs
    const room = (): number => (isEmptying ? 0 : this.window.limit(now) - onLine)
    for (let next; (next = this.#choose(room() > 0, now));) {
      if (room() <= 0) this.#probedAt = now
      onLine += this.#release(next, onLine, now)
    }
  }

  #choose(hasRoom: boolean, now: number): Transfer | undefined {
    // Only a slice to someone else can show that it is a peer, and not our line, that is slow.
    const mayProbe = now - this.#probedAt > FLIGHTS_PER_PROBE * this.window.flightMs
    let best: Transfer | undefined
    this.isFull = false
    for (const transfer of this.#transfers) {
      const { body, released, allowed } = transfer
      const { window } = body.path
      if (released === allowed || window.inFlight >= window.limit(now)) continue
      if (!hasRoom && !(mayProbe && window.inFlight === 0 && !body.isWhole)) this.isFull = true
      else if (best === undefined || this.#compare(body, best.body) < 0) best = transfer
    }
    return best
  }

  #compare(a: Load, b: Load): number {
    return (
      PRIORITIES.indexOf(a.priority) - PRIORITIES.indexOf(b.priority) ||
      this.#partyOf(a).servedAt - this.#partyOf(b).servedAt ||
      a.since - b.since
    )
  }

  #partyOf({ isResponse, path }: Load): { servedAt: number } {
    return isResponse ? path : this.#own
  }

  /** Returns the number of bytes that it put in flight. */
  #release(transfer: Transfer, onLine: number, now: number): number {
    const { body, released: start, allowed } = transfer
    const { window } = body.path
    const most = body.isWhole ? Infinity : this.#sliceBytes(window, now)
    const end = Math.min(allowed, start + most)
    const passMs = (onLine + end - start) / this.#rate
    const dueMs = Math.max(window.flightMs, this.window.flightMs, passMs)
    const queueMs = Math.max(0, passMs - this.window.rttMs)
    transfer.slices.push({
      end,
      releasedAt: now,
      lateAt: now + LATE_FACTOR * dueMs,
      line: { delivered: this.window.delivered, wasEmpty: onLine === 0, queueMs },
      path: { delivered: window.delivered, wasEmpty: window.inFlight === 0 },
    })
    transfer.released = end
    this.window.noteSent(end - start, now)
    window.noteSent(end - start, now)
    this.#partyOf(body).servedAt = ++this.#turn
    body.release(start, end)
    return end - start
  }

  #sliceBytes(ofPath: Window, now: number): number {
    const limit = Math.min(ofPath.limit(now), this.window.limit(now))
    const bytes = Math.max(
      MIN_SLICE_BYTES,
      limit / SLICES_PER_WINDOW,
      Math.min(limit / 2, BRIEF_MS * this.#rate),
    )
    return Math.floor(Math.min(MAX_SLICE_BYTES, bytes))
  }

  get #rate(): number {
    return Math.max(this.window.rate, SLOWEST_RATE)
  }
}
