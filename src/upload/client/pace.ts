// A relay that trickles is never silent, so it is judged against another peer on the same line.
import { KiB } from '../../base/bytes.ts'
import { HoldfastError } from '../../base/errors.ts'
import { shuffled, sum } from '../../base/lists.ts'
import { atMost } from '../../base/signals.ts'
import type { Network } from '../../net/network.ts'
import { probe } from '../../net/probing.ts'
import type { Relay } from './relay-pool.ts'

const PROBE_BYTES = 64 * KiB
const WINDOW_MS = 2500
const WINDOW_ROUND_TRIPS = 8
/** One idle window may be a hiccup of the line. */
const STRIKES = 2
/** Sending directly takes about four times the bytes, so a relay has to be nearly that slow to be a loss. */
const SLOWDOWN = 3

export class PaceWatch {
  readonly #network: Network
  /** What the line has shown that it can carry, in bytes a second. */
  provenRate: number | undefined
  /** Uploads that run side by side share one probe. */
  #probing: Promise<number | undefined> | undefined

  constructor(network: Network) {
    this.#network = network
  }

  /**
   * Runs while a relay is being sent parts, and calls `onSlow` if the line stands mostly idle meanwhile.
   * Other traffic counts as use of the line, so a relay is not blamed for a line that is shared.
   */
  watch(rivals: () => Relay[], onSlow: (error: HoldfastError) => void, signal: AbortSignal): () => void {
    const { line } = this.#network
    let stopTimer = (): void => undefined
    let isOver = false
    const observe = (strikes: number): void => {
      const sentBefore = this.#sent()
      const ms = WINDOW_MS + WINDOW_ROUND_TRIPS * line.rttMs
      const judge = async (): Promise<void> => {
        const rate = ((this.#sent() - sentBefore) * 1000) / ms
        const isSlow = await this.#isUnderused(rate, rivals, signal).catch(() => false)
        if (isOver) return
        if (!isSlow || strikes + 1 < STRIKES) observe(isSlow ? strikes + 1 : 0)
        else onSlow(new HoldfastError('TIMEOUT', 'It takes data far more slowly than another peer does'))
      }
      stopTimer = line.after(ms, () => void judge())
    }
    observe(0)
    return () => {
      isOver = true
      stopTimer()
    }
  }

  /** The line itself may have become slower, so a suspicion is put to the test. */
  async #isUnderused(rate: number, rivals: () => Relay[], signal: AbortSignal): Promise<boolean> {
    if (this.provenRate !== undefined && rate * SLOWDOWN >= this.provenRate) {
      this.provenRate = Math.max(this.provenRate, rate)
      return false
    }
    const [rival] = shuffled(rivals())
    if (rival === undefined) return false
    const probed = await (this.#probing ??= this.#probe(rival, signal).finally(
      () => (this.#probing = undefined),
    ))
    if (probed === undefined) return false
    this.provenRate = Math.max(probed, rate)
    return rate * SLOWDOWN < probed
  }

  /** A lower bound of the line's rate. */
  async #probe({ peer }: Relay, signal: AbortSignal): Promise<number | undefined> {
    const startedAt = performance.now()
    const answer = await atMost(probe.timeoutMs, signal, (limited) =>
      this.#network.call(peer, probe, new Uint8Array(PROBE_BYTES), { signal: limited }),
    )
    return answer === undefined ? undefined : (PROBE_BYTES * 1000) / (performance.now() - startedAt)
  }

  #sent(): number {
    return sum(Object.values(this.#network.traffic.report()).map(({ sent }) => sent))
  }
}
