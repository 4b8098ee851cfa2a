import { hasBit, KiB, MiB } from '../../base/bytes.ts'
import { hasCode } from '../../base/errors.ts'
import { range } from '../../base/lists.ts'
import { forEachAhead } from '../../base/pipeline.ts'
import { Scope, scoped, sleep } from '../../base/signals.ts'
import type { ServiceContext } from '../../ledger/service.ts'
import { cancelUpload, forwardUpload, openUpload, PART_BYTES, partCountOf, sendPart } from '../protocol.ts'
import type { PaceWatch } from './pace.ts'
import type { Relay } from './relay-pool.ts'

/** What a relay is sent. */
export interface Payload {
  kind: string
  terms: Uint8Array
  bytes: Uint8Array
}

export interface TransferParts {
  context: ServiceContext
  pace: PaceWatch
  /** The other relays. */
  rivals: () => Relay[]
  /** Told how many bytes the relay has. */
  onHeld: (bytes: number) => void
}

const PARTS_AT_ONCE = 16
/** A relay gets this long to forward, twice the time that its backlog should take, and the time to replace it. */
const FORWARDING_MS = 10_000
/** A relay is held to its own word on its rate, within these bounds. Holders' lines and disks have a say too. */
const EXPECTED_RATE = { least: 32 * KiB, most: 2 * MiB }
/** Keeps a relay that answers "not yet" at once from making this peer spin. */
const POLL_PAUSE_MS = 100

/** One upload to one relay. */
export class Transfer {
  readonly #parts: TransferParts
  readonly #relay: Relay
  readonly #payload: Payload
  /** Its parts go before those of later uploads, so that its relay can begin while they are sent. */
  readonly #since = performance.now()
  #id: Uint8Array | undefined
  #held = 0
  #mostHeld = 0

  constructor(parts: TransferParts, relay: Relay, payload: Payload) {
    this.#parts = parts
    this.#relay = relay
    this.#payload = payload
  }

  /** Whether the relay agreed to take it. */
  get wasOpened(): boolean {
    return this.#id !== undefined
  }

  /** Resolves to the relay's report. After a lost connection it goes on, for as long as that gets it further. */
  async run(signal: AbortSignal): Promise<Uint8Array> {
    for (let setbacks = 0; ;) {
      const before = this.#mostHeld
      try {
        return await this.#awaitReport(await this.#send(signal), signal)
      } catch (error) {
        const mayResume = this.wasOpened && hasCode(error, 'UNAVAILABLE', 'NOT_FOUND')
        if (!mayResume || (this.#mostHeld === before && ++setbacks > 1)) throw error
      }
    }
  }

  /** Frees the relay's memory. */
  cancel(): void {
    if (this.#id !== undefined) this.#parts.context.network.notify(this.#relay.peer, cancelUpload, this.#id)
  }

  async #send(outer: AbortSignal): Promise<Uint8Array> {
    const { context, pace, rivals } = this.#parts
    const { network, ledger } = context
    const { kind, terms, bytes } = this.#payload
    const { peer } = this.#relay
    const scope = new Scope([outer])
    const { signal } = scope
    const stopWatching = pace.watch(rivals, (error) => scope.close(error), signal)
    try {
      const request = { height: ledger.height, kind, terms, size: bytes.length }
      const { upload, parts } = await network.call(peer, openUpload, request, { signal })
      this.#id = upload
      this.#held = 0
      const send = async (index: number, inner: AbortSignal): Promise<void> => {
        const data = bytes.subarray(index * PART_BYTES, (index + 1) * PART_BYTES)
        if (!hasBit(parts, index))
          await network.call(peer, sendPart, { upload, index, data }, { signal: inner, since: this.#since })
        this.#noteHeld(data.length)
      }
      await forEachAhead(range(partCountOf(bytes.length)), PARTS_AT_ONCE, send, signal)
      return upload
    } finally {
      stopWatching()
      scope.close()
    }
  }

  #noteHeld(bytes: number): void {
    this.#held += bytes
    if (this.#held <= this.#mostHeld) return
    this.#mostHeld = this.#held
    this.#parts.onHeld(this.#held)
  }

  /** The writer cannot see this work, and "not yet" proves nothing, so here the relay is given a time. */
  #awaitReport(id: Uint8Array, signal: AbortSignal): Promise<Uint8Array> {
    const { network } = this.#parts.context
    const { peer, rate, backlog } = this.#relay
    const expectedRate = Math.max(EXPECTED_RATE.least, Math.min(EXPECTED_RATE.most, rate))
    const sendingMs = performance.now() - this.#since
    const ms = Math.ceil(FORWARDING_MS + (2 * 1000 * backlog) / expectedRate + sendingMs)
    const poll = async (limited: AbortSignal): Promise<Uint8Array> => {
      for (;;) {
        const { done, report } = await network.call(peer, forwardUpload, id, { signal: limited })
        if (done) return report
        await sleep(POLL_PAUSE_MS, limited)
      }
    }
    return scoped([signal], poll, { ms, while: 'waiting for a relay to forward', timer: network.line.after })
  }
}
