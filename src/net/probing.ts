import { KiB } from '../base/bytes.ts'
import { Nothing, RawBytes } from '../base/codec.ts'
import { hasCode } from '../base/errors.ts'
import { abortable } from '../base/signals.ts'
import { defineMethod } from './method.ts'

const PROBE_BYTES = [32 * KiB, 128 * KiB, 512 * KiB]
/** A probe that takes this much longer than an empty one has filled the line. */
const TELLING_MS = 150
const MEMORY_MS = 30_000

/** Its body is padding, which the server drops. */
export const probe = defineMethod('line', 'probe', RawBytes, Nothing, { maxRequestBytes: 512 * KiB })

/** Measures the uplink before there is anything to send, with probes that grow until they fill it. */
export class UploadGauge {
  readonly #send: (peer: Uint8Array, padding: Uint8Array) => Promise<unknown>
  #latest: { at: number; rate: Promise<number | undefined> } | undefined

  constructor(send: (peer: Uint8Array, padding: Uint8Array) => Promise<unknown>) {
    this.#send = send
  }

  /** Bytes per second, or `undefined` if `peer` takes no probes. Callers share a recent measurement. */
  rate(peer: Uint8Array, signal: AbortSignal | undefined): Promise<number | undefined> {
    if (this.#latest === undefined || performance.now() - this.#latest.at > MEMORY_MS) {
      const rate = this.#measure(peer).catch((error: unknown) => {
        this.#latest = undefined
        if (hasCode(error, 'ABORTED')) throw error
        return undefined
      })
      this.#latest = { at: performance.now(), rate }
    }
    return abortable(this.#latest.rate, signal)
  }

  async #measure(peer: Uint8Array): Promise<number> {
    const time = async (bytes: number): Promise<number> => {
      const startedAt = performance.now()
      await this.#send(peer, new Uint8Array(bytes))
      return performance.now() - startedAt
    }
    // The first may have to open a stream.
    const emptyMs = Math.min(await time(0), await time(0))
    let best = 0
    for (const bytes of PROBE_BYTES) {
      const ms = Math.max(1, (await time(bytes)) - emptyMs)
      best = (1000 * bytes) / ms
      if (ms >= TELLING_MS) break
    }
    return best
  }
}
