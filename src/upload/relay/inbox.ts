import { MiB, toHex, utf8 } from '../../base/bytes.ts'
import type { Clock } from '../../base/clock.ts'
import { ensure, HoldfastError } from '../../base/errors.ts'
import { sum } from '../../base/lists.ts'
import { hashFor } from '../../crypto/hash.ts'
import { ACCOUNT_BYTES, chargeOf } from '../protocol.ts'
import type { Admission } from './forwarder.ts'
import { HeldUpload } from './held-upload.ts'

export const INBOX_BYTES = 128 * MiB
/** Long enough for a writer to come back from an outage. */
export const EXPIRY_MS = 10 * 60_000
/** An upload that has stood still for so long gives way to a new one. The slowest line sends a part in 8 s. */
export const EVICTABLE_MS = 60_000

const DROPPED = new HoldfastError('NOT_FOUND', 'The relay does not have this upload; open it again')

/** The uploads that a relay holds, within its quotas for one account and for all. */
export class Inbox {
  readonly #clock: Clock
  readonly #stopping: AbortSignal
  /** By id in hex. */
  readonly #uploads = new Map<string, HeldUpload>()

  constructor(clock: Clock, stopping: AbortSignal) {
    this.#clock = clock
    this.#stopping = stopping
  }

  /** The same subject gives the same upload again, with the parts that it has. Throws `BUSY` for lack of room. */
  open(id: Uint8Array, account: Uint8Array, size: number, admission: Admission): HeldUpload {
    const known = this.#uploads.get(toHex(id))
    if (known?.size === size) return Object.assign(known, { admission })
    if (known !== undefined) this.drop(id, known)
    const name = toHex(account)
    const charge = chargeOf(size)
    ensure(
      this.#makeRoom(ACCOUNT_BYTES - charge, (upload) => upload.account === name),
      'BUSY',
      'The relay holds all that it takes from one account',
    )
    ensure(
      this.#makeRoom(INBOX_BYTES - charge, () => true),
      'BUSY',
      'The relay is full',
    )
    const upload = new HeldUpload(name, size, admission, this.#clock.now(), this.#stopping)
    this.#uploads.set(toHex(id), upload)
    return upload
  }

  get(id: Uint8Array, account: Uint8Array): HeldUpload {
    const upload = this.#uploads.get(toHex(id))
    if (upload?.account !== toHex(account)) throw DROPPED
    return upload
  }

  drop(id: Uint8Array, upload: HeldUpload): void {
    this.#remove(toHex(id), upload)
  }

  expire(): void {
    for (const [key, upload] of this.#uploads)
      if (this.#stillFor(upload) > EXPIRY_MS) this.#remove(key, upload)
  }

  #remove(key: string, upload: HeldUpload): void {
    if (this.#uploads.get(key) === upload) this.#uploads.delete(key)
    upload.scope.close(DROPPED)
  }

  /** Evicts, the stillest first, until the uploads that count take at most `limit`. Says whether they do. */
  #makeRoom(limit: number, counts: (upload: HeldUpload) => boolean): boolean {
    const counted = [...this.#uploads].filter(([, upload]) => counts(upload))
    let taken = sum(counted.map(([, { size }]) => chargeOf(size)))
    if (taken <= limit) return true
    for (const [key, upload] of counted.sort(([, a], [, b]) => a.advancedAt - b.advancedAt)) {
      if (taken <= limit || this.#stillFor(upload) <= EVICTABLE_MS) break
      if (upload.report !== undefined) continue
      this.#remove(key, upload)
      taken -= chargeOf(upload.size)
    }
    return taken <= limit
  }

  #stillFor({ advancedAt }: HeldUpload): number {
    return this.#clock.now() - advancedAt
  }
}

export function uploadIdOf(account: Uint8Array, kind: string, { subject }: Admission): Uint8Array {
  return hashFor('upload', account, utf8(`${kind}/${subject}`))
}
