import { hasCode, HoldfastError } from '../../base/errors.ts'
import { retrying } from '../../base/retry.ts'
import { abortable, atMost, throwIfAborted } from '../../base/signals.ts'
import { peerIdOf } from '../../net/peer-ids.ts'
import type { UploadMode } from '../modes.ts'
import { type Cost, FAST_RATE, isRelayFaster, savesEnough } from './estimate.ts'
import type { Relay } from './relay-pool.ts'
import type { Job, Relays } from './relays.ts'

/** How one stretch of a put is sent. */
export interface Route {
  uploader: Uploader
  /** Told what share of the stretch has been sent. */
  onSent: (share: number) => void
}

export interface Order<T> extends Job<T> {
  /** Stores it without a relay. */
  direct(): Promise<T>
  /** Throws if the ledger shows that no relay could have succeeded. */
  ensureStillWanted?(): Promise<void>
}

interface Failure {
  relay: Relay
  error: HoldfastError
  /** Whether it agreed to take the upload, and so may have cost the line its bytes. */
  wasOpened: boolean
}

/** How many relays may waste an upload. After three, sending it directly costs little more than a fourth. */
const MAX_WASTED = { auto: 3, relay: 8, direct: 0 }
const MAX_REFUSALS = 32
const TRIES_WHEN_BUSY = 10
/** A stream of unknown length counts as so many uploads. */
const UPLOADS_PER_STREAM = 8
/** A fast line is measured sooner. On another, relays are looked for meanwhile. */
const QUICK_MEASURING_MS = 100
/** Below this a put keeps to its first measurement, since probes would cost it too much of the line. */
const SETTLED_RATE = FAST_RATE / 8

/** One put's way to the holders: whether through relays, and what follows when one fails. */
export class Uploader {
  readonly #relays: Relays
  readonly #mode: UploadMode
  readonly #putBytes: number | undefined
  #settledRate: number | undefined

  constructor(relays: Relays, mode: UploadMode, putBytes: number | undefined) {
    this.#relays = relays
    this.#mode = mode
    this.#putBytes = putBytes
  }

  /** A put that must use a relay fails here if there is none. */
  async usesRelay(cost: Cost, signal: AbortSignal): Promise<boolean> {
    const relays = await this.#candidates(cost, new Set(), signal)
    if (this.#mode === 'relay' && relays.length === 0) throw explain([])
    return relays.length > 0
  }

  /** As `usesRelay`, while `pay` runs. Only a put that may find no way to send has to wait before it pays. */
  async chooseAndPay(cost: Cost, pay: () => Promise<void>, signal: AbortSignal): Promise<boolean> {
    const choice = this.usesRelay(cost, signal)
    const [usesRelay] = await Promise.all([choice, this.#mode === 'relay' ? choice.then(pay) : pay()])
    return usesRelay
  }

  /** Sends an upload that is paid for. Each relay that fails is replaced by another. */
  send<T>(order: Order<T>, signal: AbortSignal): Promise<T> {
    const tries = this.#mode === 'relay' ? TRIES_WHEN_BUSY : 1
    return retrying(['BUSY'], tries, signal, () => this.#sendThroughAny(order, signal))
  }

  async #sendThroughAny<T>(order: Order<T>, signal: AbortSignal): Promise<T> {
    const { pool, context } = this.#relays
    const cost = { size: order.bytes.length, directBytes: order.directBytes }
    const failures: Failure[] = []
    const wasters = (): Failure[] => failures.filter(({ wasOpened }) => wasOpened)
    while (wasters().length < MAX_WASTED[this.#mode] && failures.length < MAX_REFUSALS) {
      const tried = new Set(failures.map(({ relay }) => relay.name))
      const attempt = await this.#relays.attempt(order, () => this.#candidates(cost, tried, signal), signal)
      if (attempt === undefined) break
      if ('result' in attempt) return attempt.result
      const { relay, error, wasOpened } = attempt
      throwIfAborted(signal)
      // Whatever a relay does comes with a code. This is the app's own error, from `onProgress`.
      if (!(error instanceof HoldfastError)) throw error
      await order.ensureStillWanted?.()
      context.log.info({ relay: peerIdOf(relay.peer).toString(), err: error }, 'replacing an upload relay')
      failures.push({ relay, error, wasOpened })
      if (wasOpened || error.code !== 'BUSY') pool.shun(relay)
    }
    if (this.#mode === 'relay') throw explain(failures)
    return order.direct().catch((error: unknown) => {
      // The holders are at fault, so the relays were not.
      if (!signal.aborted) for (const { relay } of failures) pool.pardon(relay)
      throw error
    })
  }

  async #candidates(cost: Cost, tried: ReadonlySet<string>, signal: AbortSignal): Promise<Relay[]> {
    const { pool } = this.#relays
    if (this.#mode === 'direct') return []
    if (this.#mode === 'auto') return this.#fasterThanDirect(cost, tried, signal)
    const relays = await pool.available(signal, tried)
    return relays.length > 0 ? relays : pool.lastResort(signal, tried)
  }

  async #fasterThanDirect(cost: Cost, tried: ReadonlySet<string>, signal: AbortSignal): Promise<Relay[]> {
    if (!savesEnough(cost)) return []
    const measured = this.#settledRate ?? (await this.#measure(signal))
    if (measured !== undefined && measured >= FAST_RATE) return []
    const relays = await this.#relays.pool.available(signal, tried)
    if (relays.length === 0) return []
    const ownRate = measured ?? (await this.#relays.ownRate(signal, relays))
    // A line that cannot even be measured in a few seconds is a slow one.
    if (ownRate === undefined) return relays
    if (ownRate < SETTLED_RATE) this.#settledRate = ownRate
    const conditions = {
      ownRate,
      rttMs: this.#relays.context.network.line.rttMs,
      relayRates: relays.map(({ rate }) => rate),
      putBytes: this.#putBytes ?? UPLOADS_PER_STREAM * cost.size,
    }
    return ownRate < FAST_RATE && isRelayFaster(cost, conditions) ? relays : []
  }

  async #measure(signal: AbortSignal): Promise<number | undefined> {
    const { pool, context } = this.#relays
    const measuring = this.#relays.ownRate(signal)
    const early = await atMost(QUICK_MEASURING_MS, signal, (limited) => abortable(measuring, limited))
    if (early === undefined) context.tasks.spawn('finding relays', (stopping) => pool.available(stopping))
    return measuring
  }
}

function explain(failures: readonly Failure[]): HoldfastError {
  const advice = "try again later, or with upload: 'direct'"
  const errors = failures.map(({ error }) => error)
  const last = errors.at(-1)
  if (last === undefined)
    return new HoldfastError('UNAVAILABLE', `No storage peer that answers is an upload relay; ${advice}`)
  const options = { cause: new AggregateError(errors) }
  if (failures.every(({ error, wasOpened }) => !wasOpened && hasCode(error, 'BUSY')))
    return new HoldfastError('BUSY', `Every upload relay is full; ${advice}`, options)
  if (errors.every((error) => hasCode(error, 'NO_SPACE')))
    return new HoldfastError('NO_SPACE', last.message, options)
  const message = `No upload relay stored the data (${errors.length} tried; the last: ${last.message}); ${advice}`
  return new HoldfastError('UNAVAILABLE', message, options)
}
