import { KiB } from '../base/bytes.ts'
import { Nothing, RawBytes } from '../base/codec.ts'
import { abortable } from '../base/signals.ts'
import { defineMethod } from './method.ts'

const PROBE_BYTES = [32 * KiB, 128 * KiB, 512 * KiB]
/** A probe that takes this much longer than a round trip has filled the line. */
const TELLING_MS = 150
/** Bytes per millisecond. A line that shows this, round trip and all, need not be measured more exactly. */
const AMPLE_RATE = 24 * KiB
const MEMORY_MS = 30_000

/** Its body is padding, which the server drops. */
export const probe = defineMethod('line', 'probe', RawBytes, Nothing, { maxRequestBytes: 512 * KiB })

/** Measures the uplink before there is anything to send, with probes that grow until they fill it. */
export class UploadGauge {
  readonly #send: (peer: Uint8Array, padding: Uint8Array) => Promise<unknown>
  readonly #rttMs: () => number
  #latest: { at: number; rate: Promise<number | undefined> } | undefined

  constructor(send: (peer: Uint8Array, padding: Uint8Array) => Promise<unknown>, rttMs: () => number) {
    this.#send = send
    this.#rttMs = rttMs
  }

  /** Bytes per second, or `undefined` if none of the peers takes probes. Callers share a recent measurement. */
  rate(peers: readonly Uint8Array[], signal: AbortSignal | undefined): Promise<number | undefined> {
    if (this.#latest === undefined || performance.now() - this.#latest.at > MEMORY_MS) {
      const rate = this.#measure(peers).catch(() => (this.#latest = undefined))
      this.#latest = { at: performance.now(), rate }
    }
    return abortable(this.#latest.rate, signal)
  }

  async #measure(peers: readonly Uint8Array[]): Promise<number> {
    // The first to answer is neither gone nor of 0.1.0, and its stream is then open.
    const peer = await Promise.any(peers.map((each) => this.#send(each, new Uint8Array()).then(() => each)))
    // Only time spent waiting counts, or a busy process would take itself for a slow line.
    const time = async (bytes: number): Promise<number> => {
      const before = performance.eventLoopUtilization().idle
      await this.#send(peer, new Uint8Array(bytes))
      return performance.eventLoopUtilization().idle - before
    }
    const rttMs = this.#rttMs()
    let best = 0
    for (const bytes of PROBE_BYTES) {
      const waitedMs = await time(bytes)
      const ms = Math.max(1, waitedMs - rttMs)
      best = (1000 * bytes) / ms
      if (ms >= TELLING_MS || bytes >= AMPLE_RATE * waitedMs) break
    }
    return best
  }
}
