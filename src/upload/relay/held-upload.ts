import { concat, NO_BYTES, toBitmap } from '../../base/bytes.ts'
import { ensure, present } from '../../base/errors.ts'
import { range } from '../../base/lists.ts'
import { Scope } from '../../base/signals.ts'
import { PART_BYTES, partCountOf } from '../protocol.ts'
import type { Admission } from './forwarder.ts'

/** One upload in a relay's memory. It takes room only as its parts arrive. */
export class HeldUpload {
  readonly account: string
  readonly size: number
  /** Closes when the upload is dropped. */
  readonly scope: Scope
  /** Under the terms with which it was last opened. */
  admission: Admission
  /** When it last got somewhere. Opening it again or repeating a part does not count. */
  advancedAt: number
  /** Set once it is being forwarded. */
  report: Promise<Uint8Array> | undefined
  readonly #parts = new Map<number, Uint8Array>()

  constructor(account: string, size: number, admission: Admission, now: number, stopping: AbortSignal) {
    this.account = account
    this.size = size
    this.admission = admission
    this.advancedAt = now
    this.scope = new Scope([stopping])
  }

  get bitmap(): Uint8Array {
    return toBitmap(this.#parts.keys(), partCountOf(this.size))
  }

  add(index: number, data: Uint8Array, now: number): void {
    const length = Math.min(PART_BYTES, this.size - index * PART_BYTES)
    ensure(length > 0 && data.length === length, 'INVALID_INPUT', `Part ${index} does not fit the upload`)
    if (this.#parts.has(index)) return
    // A copy, since `data` may be a view of a far larger buffer.
    this.#parts.set(index, new Uint8Array(data))
    this.advancedAt = now
  }

  /** Gives the whole, and keeps no byte of it. */
  takeBytes(): Uint8Array {
    const indexes = range(partCountOf(this.size))
    ensure(this.#parts.size === indexes.length, 'INVALID_INPUT', 'The upload lacks some of its parts')
    const bytes = concat(indexes.map((index) => present(this.#parts.get(index))))
    for (const index of indexes) this.#parts.set(index, NO_BYTES)
    return bytes
  }
}
