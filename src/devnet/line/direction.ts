import { Uint8ArrayList } from 'uint8arraylist'
import { KiB } from '../../base/bytes.ts'

const TICK_MS = 2
const PACKET_BYTES = 1460
/** A kernel lets a socket's buffer grow with its speed. */
const SOCKET_BUFFER = { leastBytes: 64 * KiB, seconds: 0.04 }

/** Where one connection's bytes come out of a direction, and who hears that more may go in. */
export interface FlowEnds {
  deliver(bytes: Uint8ArrayList): void
  onRoom(): void
}

/** One connection's share of a direction. Its sender stops at `isFull`, which bounds the queue. */
export class Flow {
  readonly queue = new Uint8ArrayList()
  readonly ends: FlowEnds
  /** Its packets that have left the queue and not yet arrived. */
  travelling = 0
  isFull = false
  /** Whatever it sends is lost. */
  isSilent = false
  /** Runs at the far end, after the last byte. */
  onEnd: (() => void) | undefined

  constructor(ends: FlowEnds) {
    this.ends = ends
  }
}

interface Packet {
  flow: Flow
  bytes: Uint8ArrayList
  isLast: boolean
  arrivesAt: number
}

/** One direction of a line. Its flows share the rate in turns, and their bytes arrive after the delay. */
export class Direction {
  /** Bytes so far. */
  carried = 0
  #perSecond = Infinity
  #delayMs = 0
  #isCut = false
  /** Flows with something to send, the next first. */
  readonly #turns = new Set<Flow>()
  readonly #full = new Set<Flow>()
  readonly #packets: Packet[] = []
  /** When the wire has sent all that it has taken. Time is kept by this, so a late timer costs no speed. */
  #freeAt = 0
  #ticker: NodeJS.Timeout | undefined

  limit(perSecond: number, delayMs: number): void {
    this.#transmit()
    this.#perSecond = perSecond
    this.#delayMs = delayMs
    this.#freeAt = performance.now()
  }

  /** Nothing passes until `restore()`. */
  cut(): void {
    this.#isCut = true
    this.#tickWhileBusy()
  }

  restore(): void {
    if (this.#isCut) this.#freeAt = performance.now()
    this.#isCut = false
    this.#tickWhileBusy()
  }

  send(flow: Flow, bytes: Uint8ArrayList): void {
    if (this.#passesAtOnce(flow)) {
      this.carried += bytes.byteLength
      return flow.ends.deliver(bytes)
    }
    this.#join(flow)
    flow.queue.append(bytes)
    flow.isFull = flow.queue.byteLength > this.#socketBuffer()
    if (flow.isFull && !flow.isSilent) this.#full.add(flow)
  }

  /** Calls `onEnd` when the news has crossed the line, behind the flow's bytes. */
  end(flow: Flow, onEnd: () => void): void {
    if (this.#passesAtOnce(flow)) return onEnd()
    this.#join(flow)
    flow.onEnd = onEnd
  }

  silence(flow: Flow): void {
    flow.isSilent = true
    this.#turns.delete(flow)
    this.#full.delete(flow)
  }

  #passesAtOnce(flow: Flow): boolean {
    const isFree = this.#perSecond === Infinity && this.#delayMs === 0 && !this.#isCut
    return isFree && !flow.isSilent && flow.travelling === 0 && !this.#turns.has(flow)
  }

  #socketBuffer(): number {
    const bySpeed = this.#perSecond < Infinity ? this.#perSecond * SOCKET_BUFFER.seconds : 0
    return Math.max(SOCKET_BUFFER.leastBytes, bySpeed)
  }

  #join(flow: Flow): void {
    if (flow.isSilent) return
    // The time that has passed belongs to the bytes that were waiting then.
    this.#transmit()
    if (this.#turns.size === 0) this.#freeAt = Math.max(this.#freeAt, performance.now())
    this.#turns.add(flow)
    this.#tickWhileBusy()
  }

  #tickWhileBusy(): void {
    if (!this.#isCut && this.#turns.size + this.#packets.length > 0) {
      this.#ticker ??= setInterval(() => this.#tick(), TICK_MS)
    } else {
      clearInterval(this.#ticker)
      this.#ticker = undefined
    }
  }

  #tick(): void {
    this.#transmit()
    this.#deliver()
    for (const flow of [...this.#full]) {
      if (flow.queue.byteLength > this.#socketBuffer()) continue
      this.#full.delete(flow)
      flow.isFull = false
      flow.ends.onRoom()
    }
    this.#tickWhileBusy()
  }

  /** Puts on the wire what it has had time for. */
  #transmit(): void {
    const now = performance.now()
    // On a fast line a turn is a millisecond's worth, which saves work and is as fair.
    const turnBytes = Math.max(PACKET_BYTES, Math.ceil(this.#perSecond / 1000))
    for (const flow of this.#turns) {
      if (this.#isCut || this.#freeAt > now) return
      const bytes = flow.queue.sublist(0, Math.min(turnBytes, flow.queue.byteLength))
      flow.queue.consume(bytes.byteLength)
      this.carried += bytes.byteLength
      this.#freeAt += (1000 * bytes.byteLength) / this.#perSecond
      this.#turns.delete(flow)
      const hasMore = flow.queue.byteLength > 0
      if (hasMore) this.#turns.add(flow)
      const isLast = !hasMore && flow.onEnd !== undefined
      flow.travelling++
      this.#packets.push({ flow, bytes, isLast, arrivesAt: this.#freeAt + this.#delayMs })
    }
  }

  #deliver(): void {
    const now = performance.now()
    const firstUnderway = this.#packets.findIndex(({ arrivesAt }) => arrivesAt > now)
    const arrived = this.#packets.splice(0, firstUnderway < 0 ? Infinity : firstUnderway)
    for (const { flow, bytes, isLast } of arrived) {
      if (!flow.isSilent && bytes.byteLength > 0) flow.ends.deliver(bytes)
      if (!flow.isSilent && isLast) flow.onEnd?.()
      flow.travelling--
    }
  }
}
