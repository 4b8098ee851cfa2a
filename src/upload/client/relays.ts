import { toHex } from '../../base/bytes.ts'
import { Limiter } from '../../base/limiter.ts'
import { Recent } from '../../base/recent.ts'
import { abortable } from '../../base/signals.ts'
import { hash } from '../../crypto/hash.ts'
import type { ServiceContext } from '../../ledger/service.ts'
import { measureUploadRate } from '../peers.ts'
import { ACCOUNT_BYTES, chargeOf } from '../protocol.ts'
import { PaceWatch } from './pace.ts'
import { type Relay, RelayPool } from './relay-pool.ts'
import { type Payload, Transfer } from './transfer.ts'
import { type Turn, Turns } from './turns.ts'

/** One upload, as a service hands it over. */
export interface Job<T> extends Payload {
  /** What its holders have to be sent. */
  directBytes: number
  /** Gives the result on proof that the holders have the data, and throws a `HoldfastError` otherwise. */
  check(report: Uint8Array, signal: AbortSignal): Promise<T>
  /** Told what share of the bytes a relay has. After a change of relay it starts low again. */
  onSent: (share: number) => void
}

/** A relay's turn at an upload. */
export type Attempt<T> = { relay: Relay } & ({ result: T } | { error: unknown; wasOpened: boolean })

const MEASUREMENT_MS = 2000
const MAX_INTERRUPTED = 256

/** What all of a peer's puts share: the relays that it knows, and its line to them. */
export class Relays {
  readonly context: ServiceContext
  readonly pool: RelayPool
  readonly #pace: PaceWatch
  readonly #unfinished = new Limiter(ACCOUNT_BYTES, Infinity)
  readonly #turns: Turns
  /** The relay that has the parts of an upload whose put was cancelled, by the hash of its terms. */
  readonly #interrupted = new Recent<string, string>(MAX_INTERRUPTED)
  readonly #measurement = new Recent<'latest', Promise<number | undefined>>(1, MEASUREMENT_MS)

  constructor(context: ServiceContext) {
    this.context = context
    this.pool = new RelayPool(context)
    this.#turns = new Turns(context.network.line)
    this.#pace = new PaceWatch(context.network)
  }

  /** In bytes a second. `relays` can be measured against if the connected peers, being 0.1.0, cannot. */
  async ownRate(signal: AbortSignal, relays?: readonly Relay[]): Promise<number | undefined> {
    const peers = relays?.map(({ peer }) => peer)
    if (peers !== undefined) this.#measurement.clear()
    const measure = (): Promise<number | undefined> =>
      measureUploadRate(this.context, this.context.tasks.signal, peers)
    const rate = await abortable(this.#measurement.obtain('latest', measure), signal)
    this.#pace.provenRate ??= rate
    return rate
  }

  /** Waits for the upload's turn, and then gives it to the best of the `candidates`, if there is any. */
  async attempt<T>(
    job: Job<T>,
    candidates: () => Promise<Relay[]>,
    signal: AbortSignal,
  ): Promise<Attempt<T> | undefined> {
    const charge = chargeOf(job.bytes.length)
    const inTurn = async (): Promise<Attempt<T> | undefined> => {
      const turn = await this.#turns.take(charge, signal)
      try {
        const relays = await candidates()
        const earlier = this.#interrupted.get(keyOf(job))
        const relay =
          relays.find(({ name }) => name === earlier) ?? this.pool.soonest(relays, job.directBytes)
        return relay && (await this.#transfer(job, relay, turn, signal))
      } finally {
        turn.setUnsent(0)
      }
    }
    return this.#unfinished.run(inTurn, signal, charge)
  }

  async #transfer<T>(job: Job<T>, relay: Relay, turn: Turn, signal: AbortSignal): Promise<Attempt<T>> {
    const rivals = (): Relay[] => this.pool.known(new Set([relay.name]))
    const { length } = job.bytes
    const onHeld = (bytes: number): void => {
      turn.setUnsent(length - bytes)
      job.onSent(bytes / length)
    }
    const transfer = new Transfer({ context: this.context, pace: this.#pace, rivals, onHeld }, relay, job)
    this.#interrupted.delete(keyOf(job))
    relay.backlog += job.directBytes
    try {
      return { relay, result: await job.check(await transfer.run(signal), signal) }
    } catch (error) {
      if (signal.aborted) this.#interrupted.set(keyOf(job), relay.name)
      else transfer.cancel()
      return { relay, error, wasOpened: transfer.wasOpened }
    } finally {
      relay.backlog -= job.directBytes
    }
  }
}

function keyOf({ terms }: Payload): string {
  return toHex(hash(terms))
}
