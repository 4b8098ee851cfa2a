import { KiB, toHex } from '../../base/bytes.ts'
import { Recent } from '../../base/recent.ts'
import { abortable } from '../../base/signals.ts'
import { Poll } from '../../consensus/poll.ts'
import type { ServiceContext } from '../../ledger/service.ts'
import { storagePeers } from '../peers.ts'
import { askOffer } from '../protocol.ts'
import { FAST_RATE } from './estimate.ts'

/** A storage peer that has offered to relay. */
export interface Relay {
  readonly peer: Uint8Array
  readonly name: string
  /** Bytes a second, by its own word. */
  rate: number
  /** What it has yet to send to holders for this writer. */
  backlog: number
}

const ASKED_AT_ONCE = 8
const MAX_ROUNDS = 4
const MAX_KNOWN = 256
/** A peer is asked for an offer at most so often. */
const ASKED_MS = 60_000
const SHUNNED_MS = 5 * 60_000
/** For a first offer, once most of those asked have turned out to make none. */
const LAST_OFFERS_MS = 1000
/** For a relay that cannot tell its rate: the slowest line that Holdfast is made for. */
const UNKNOWN_RATE = 100 * KiB
/** About what it takes for the window to another peer to grow. */
const ROUND_TRIPS_TO_CHANGE = 4

/** The relays that a writer knows of. It finds them by asking storage peers, since 0.1.0 peers are none. */
export class RelayPool {
  readonly #context: ServiceContext
  readonly #relays = new Recent<string, Relay>(MAX_KNOWN)
  readonly #asked = new Recent<string, true>(MAX_KNOWN, ASKED_MS)
  readonly #shunned = new Recent<string, true>(MAX_KNOWN, SHUNNED_MS)
  #latest: Relay | undefined
  #searchedAt = -Infinity
  #search: Promise<void> | undefined
  /** The latest round of questions. */
  #offers: Promise<unknown> = Promise.resolve()

  constructor(context: ServiceContext) {
    this.#context = context
  }

  /** The relays in good standing that are not among `tried`. It looks for more if there are none. */
  async available(signal: AbortSignal, tried: ReadonlySet<string> = new Set()): Promise<Relay[]> {
    const usable = (): Relay[] => this.known(tried).filter(({ name }) => !this.#shunned.has(name))
    const isStale = performance.now() - this.#searchedAt > ASKED_MS
    // Lines change, so offers are renewed; but an upload need not wait for that.
    if (isStale && usable().length > 0) this.#context.tasks.spawn('finding relays', () => this.#searchOnce())
    for (let round = 0; round < MAX_ROUNDS && usable().length === 0; round++)
      await abortable(this.#searchOnce(), signal)
    return usable()
  }

  /** For a put that has no other way: it waits for the slowest offers, and takes shunned relays too. */
  async lastResort(signal: AbortSignal, tried: ReadonlySet<string> = new Set()): Promise<Relay[]> {
    if (this.known(tried).length === 0) await abortable(this.#offers, signal)
    // The next put asks again at once, since a relay may have been started meanwhile.
    if (this.#relays.size === 0) this.#asked.clear()
    return this.known(tried)
  }

  known(tried: ReadonlySet<string>): Relay[] {
    return [...this.#relays.values()].filter(({ name }) => !tried.has(name))
  }

  /** Picks the relay that would be done first with so many bytes more. */
  soonest(relays: readonly Relay[], directBytes: number): Relay | undefined {
    const changeMs = ROUND_TRIPS_TO_CHANGE * this.#context.network.line.rttMs
    const finish = (relay: Relay): number =>
      (1000 * (relay.backlog + directBytes)) / relay.rate + (relay === this.#latest ? 0 : changeMs)
    return (this.#latest = relays.toSorted((a, b) => finish(a) - finish(b))[0])
  }

  shun({ name }: Relay): void {
    this.#shunned.set(name, true)
  }

  pardon({ name }: Relay): void {
    this.#shunned.delete(name)
  }

  #searchOnce(): Promise<void> {
    return (this.#search ??= this.#askSome().finally(() => (this.#search = undefined)))
  }

  /** Ends soon after the first offer. Later ones still join the pool. */
  async #askSome(): Promise<void> {
    const { network, tasks } = this.#context
    const startedAt = (this.#searchedAt = performance.now())
    const peers = storagePeers(this.#context)
      .filter((peer) => !this.#asked.has(toHex(peer)))
      .slice(0, ASKED_AT_ONCE)
    if (peers.length === 0) return
    const poll = new Poll(peers, (peer) => this.#ask(peer))
    this.#offers = poll.ended
    await poll.until(() => poll.answers.size > 0 || poll.awaited <= peers.length / 2, tasks.signal)
    const lingerMs =
      poll.answers.size > 0 ? (performance.now() - startedAt) / 2 : LAST_OFFERS_MS + 4 * network.line.rttMs
    await poll.linger(lingerMs, tasks.signal)
  }

  async #ask(peer: Uint8Array): Promise<void> {
    const { network, tasks } = this.#context
    const name = toHex(peer)
    this.#asked.set(name, true)
    try {
      const { uploadRate } = await network.call(peer, askOffer, null, { signal: tasks.signal })
      // Capped, or a boast would draw every upload to one relay.
      const rate = Math.min(FAST_RATE, uploadRate || UNKNOWN_RATE)
      this.#relays.obtain(name, () => ({ peer, name, rate, backlog: 0 })).rate = rate
    } catch (error) {
      this.#relays.delete(name)
      throw error
    }
  }
}
