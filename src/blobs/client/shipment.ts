import { setImmediate as nextTurn } from 'node:timers/promises'
import { deferred } from '../../base/deferred.ts'
import { HoldfastError } from '../../base/errors.ts'
import { abortable, Scope } from '../../base/signals.ts'
import type { Committee } from '../../ledger/rules/committee.ts'
import { isStillRegistered } from '../ledger/records.ts'
import { certifyBlobs } from '../ledger/storing.ts'
import { fitOneShipment, isSmall } from '../limits.ts'
import type { Convoy } from './convoy.ts'
import { Dispersal, type Sender, type Upload } from './dispersal.ts'

/** A writer's means, which all its shipments share. */
export interface Harbour extends Sender {
  convoy: Convoy
}

/** How far earlier writes have brought a blob. Unless it is `new`, members are first asked whether they lack it. */
export type Stage = 'new' | 'begun' | 'certified'

/** Blobs that go to the committee together, for one signature from each member and one certificate. */
export class Shipment {
  readonly #harbour: Harbour
  readonly #committee: Committee
  readonly #stage: Stage
  readonly #uploads: Upload[] = []
  readonly #acknowledged = deferred()
  readonly #certified = deferred()
  readonly #wanted: Scope
  #waiting = 0
  #hasLeft = false

  /** It leaves in the next turn of the event loop, with whatever has been added by then. */
  constructor(harbour: Harbour, stage: Stage) {
    this.#harbour = harbour
    this.#committee = harbour.context.ledger.committee
    this.#stage = stage
    this.#wanted = new Scope([harbour.context.tasks.signal])
    setImmediate(() => this.#certified.resolve(this.#deliver().finally(this.#acknowledged.resolve)))
  }

  takes(upload: Upload): boolean {
    return !this.#hasLeft && !this.#wanted.signal.aborted && fitOneShipment([...this.#uploads, upload])
  }

  /** `onSent` is called once the pairs are no longer needed. Throws `WRONG_EPOCH` if the write must begin again. */
  carry(upload: Upload, onSent: () => void, signal: AbortSignal): Promise<void> {
    this.#uploads.push(upload)
    this.#waiting++
    void this.#acknowledged.promise.then(onSent)
    return abortable(this.#certified.promise, signal).finally(() => {
      if (--this.#waiting === 0) this.#wanted.close()
    })
  }

  async #deliver(): Promise<void> {
    const { context, convoy } = this.#harbour
    const { signal } = this.#wanted
    const blobs = this.#uploads.map(({ blobId, registeredAt }) => ({ blobId, registeredAt }))
    this.#hasLeft = true
    try {
      const isLight = this.#uploads.every(({ size }) => isSmall(size))
      const sent = this.#send(this.#uploads.splice(0), signal)
      const acknowledgements = await (isLight ? sent : convoy.travel(sent))
      const certificate = { blobs, epoch: this.#committee.epoch, acknowledgements }
      if (this.#stage !== 'certified') await context.ledger.submit(certifyBlobs, certificate, signal)
    } catch (error) {
      if (blobs.every((blob) => isStillRegistered(context.ledger.state, blob))) throw error
      throw new HoldfastError('WRONG_EPOCH', 'A blob was deleted while it was being stored; try again')
    }
  }

  /** Resolves to a quorum's acknowledgements. */
  async #send(uploads: Upload[], signal: AbortSignal): Promise<Uint8Array> {
    const dispersal = new Dispersal(this.#harbour, this.#committee, uploads)
    const acknowledgements = await dispersal.send({ asksFirst: this.#stage !== 'new' }, signal)
    // The next blobs start now, and so join the convoy before it leaves.
    this.#acknowledged.resolve()
    await nextTurn()
    return acknowledgements
  }
}
