import { MiB } from '../base/bytes.ts'
import { onAbort, type Scope } from '../base/signals.ts'

const GRACE_MS = 10_000
const MAX_BYTES = 64 * MiB

/**
 * Uploads that are still running after enough holders had the data. Finishing them spares the
 * slow ones a repair, but they get only so much time and memory, and the oldest go first.
 */
export class Stragglers {
  readonly #uploads = new Set<Scope>()
  #bytes = 0

  adopt(upload: Scope, bytes: number): void {
    const timer = setTimeout(() => upload.close(), GRACE_MS)
    this.#uploads.add(upload)
    this.#bytes += bytes
    onAbort(upload.signal, () => {
      clearTimeout(timer)
      this.#uploads.delete(upload)
      this.#bytes -= bytes
    })
    for (const oldest of this.#uploads) if (this.#bytes > MAX_BYTES && oldest !== upload) oldest.close()
  }
}
