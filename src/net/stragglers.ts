import { MiB } from '../base/bytes.ts'
import { onAbort, type Scope } from '../base/signals.ts'
import type { Line } from './line.ts'

const GRACE_MS = 10_000
const MAX_BYTES = 64 * MiB
const STEP_MS = 1000
/** A line that carries less than this part of its best has room. */
const FULL_SHARE = 1 / 2

/** A timer that stands still while our own uplink is full or cut, since no other peer is to blame for that time. */
export function whileLineHasRoom(line: Line): Line['after'] {
  const { upload } = line
  return (ms, callback) => {
    let cancel: () => void
    const wait = (leftMs: number): void => {
      const stepMs = Math.min(STEP_MS, leftMs)
      const before = upload.window.delivered
      cancel = line.after(stepMs, () => {
        const carried = upload.window.delivered - before
        if (upload.isFull || carried > FULL_SHARE * upload.window.bestRate * stepMs) wait(leftMs)
        else if (leftMs > stepMs) wait(leftMs - stepMs)
        else callback()
      })
    }
    wait(ms)
    return () => cancel()
  }
}

/**
 * Uploads that are still running after enough holders had the data. Finishing them spares the
 * slow ones a repair, but they get only so much time and memory, and the oldest go first.
 */
export class Stragglers {
  readonly #after: Line['after']
  readonly #uploads = new Set<Scope>()
  #bytes = 0

  constructor(line: Line) {
    this.#after = whileLineHasRoom(line)
  }

  adopt(upload: Scope, bytes: number): void {
    const cancelTimer = this.#after(GRACE_MS, () => upload.close())
    this.#uploads.add(upload)
    this.#bytes += bytes
    onAbort(upload.signal, () => {
      cancelTimer()
      this.#uploads.delete(upload)
      this.#bytes -= bytes
    })
    for (const oldest of this.#uploads) if (this.#bytes > MAX_BYTES && oldest !== upload) oldest.close()
  }
}
