import { toHex } from '../base/bytes.ts'
import { Outages } from './outages.ts'
import { Path, Scheduler } from './scheduler.ts'
import { MAX_RTT_MS, SLOWEST_RATE } from './window.ts'

const RTT_SAMPLES = 16
const ROUND_TRIPS_PER_WAIT = 4
/** A line that carries less than this part of its best has room. */
const FULL_SHARE = 1 / 2
/** A peer that sends less than this part of what the others can is slow. */
const SLOW_SHARE = 1 / 4

/** Counts what arrives. Sockets show each packet but QUIC has none, and streams show only whole yamux frames. */
class Arrivals {
  onSockets = 0
  onStreams = 0

  get bytes(): number {
    return Math.max(this.onSockets, this.onStreams)
  }
}

/** What the line knows of one connected peer. */
export class Remote {
  readonly upload = new Path()
  readonly download = new Path()
  readonly arrivals = new Arrivals()
}

/** A peer's own line to the network, as it measures it: how fast it is, and whether it is up. */
export class Line extends Outages {
  readonly upload = new Scheduler(() => this.isCut)
  readonly download = new Scheduler(() => this.isCut)
  readonly #arrivals = new Arrivals()
  readonly #remotes = new Map<string, Remote>()
  readonly #roundTrips: number[] = []

  /** The usual round trip. Answers include their peer's work, so it is a low one of the latest. */
  get rttMs(): number {
    return this.#roundTrips.toSorted((a, b) => a - b)[this.#roundTrips.length >> 2] ?? 0
  }

  /** How long a short message and its answer may be under way, behind what is in flight now. */
  get delayMs(): number {
    return this.rttMs + this.upload.delayMs + this.download.delayMs
  }

  /** `name` is the peer's key in hex. */
  remote(name: string): Remote {
    return this.#remotes.get(name) ?? new Remote()
  }

  noteConnected(name: string): void {
    this.#remotes.set(name, this.remote(name))
    this.noteHeard()
  }

  noteDisconnected(name: string): void {
    this.#remotes.delete(name)
  }

  noteArrival(remote: Remote, where: 'onSockets' | 'onStreams', bytes: number): void {
    this.#arrivals[where] += bytes
    remote.arrivals[where] += bytes
    this.noteHeard()
  }

  noteRoundTrip(ms: number): void {
    if (ms > MAX_RTT_MS) return
    if (this.#roundTrips.push(ms) > RTT_SAMPLES) this.#roundTrips.shift()
  }

  /**
   * Begins to watch a peer that owes an answer. The function that it returns tells whether, since then, the
   * line had room and the peer still sent far less than others can: only then can asking another be of use.
   */
  watch(peer: Uint8Array): () => boolean {
    const name = toHex(peer)
    const received = (): number => this.#remotes.get(name)?.arrivals.bytes ?? 0
    const before = { at: performance.now(), inAll: this.#arrivals.bytes, fromPeer: received() }
    return () => {
      const ms = performance.now() - before.at
      const { download } = this
      const fullRate = FULL_SHARE * Math.max(download.window.sustainedRate, SLOWEST_RATE)
      if (download.isFull || this.#arrivals.bytes - before.inAll > fullRate * ms) return false
      // A peer that has begun to answer may be waiting for its turn, and a moment's lull does not show room.
      const isAnswering = download.hasBodyOn(this.remote(name).download)
      if (isAnswering && download.window.recentRate(performance.now()) > fullRate) return false
      return received() - before.fromPeer < SLOW_SHARE * this.#usualRateBesides(name) * ms
    }
  }

  /**
   * A timer for waits that span several calls. It allows for their round trips, and starts again as long as they
   * keep our line busy, since asking more peers would then only slow them down. Returns the way to cancel.
   */
  readonly afterRoom = (ms: number, callback: () => void, timer = this.after): (() => void) => {
    const start = (): (() => void) => {
      const spanMs = ms + ROUND_TRIPS_PER_WAIT * this.rttMs
      const wereBusy = [this.upload, this.download].map((way) => {
        const before = way.promptBytes
        return () =>
          way.promptBytes - before > SLOW_SHARE * Math.max(way.window.bestRate, SLOWEST_RATE) * spanMs
      })
      return timer(spanMs, () => {
        if (wereBusy.some((wasBusy) => wasBusy())) cancel = start()
        else callback()
      })
    }
    let cancel = start()
    return () => cancel()
  }

  #usualRateBesides(name: string): number {
    const rates = [...this.#remotes]
      .flatMap(([other, { download }]) => (other === name ? [] : download.window.sustainedRate || []))
      .sort((a, b) => a - b)
    return Math.max(rates[rates.length >> 1] ?? 0, SLOWEST_RATE)
  }
}
