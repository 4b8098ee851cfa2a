import type { AbortOptions, ConnectionProtector, MultiaddrConnection } from '@libp2p/interface'
import { AbstractMultiaddrConnection, type SendResult } from '@libp2p/utils'
import { Uint8ArrayList } from 'uint8arraylist'
import { KiB, MiB } from '../base/bytes.ts'
import { Changes } from '../base/changes.ts'
import { toError } from '../base/errors.ts'
import { RateLimit } from '../base/rate.ts'
import { Scope } from '../base/signals.ts'
import { isRelayed } from './addresses.ts'

/** Connections take turns by this much, so that a vote never waits long behind another peer's bulk. */
const TURN_BYTES = 16 * KiB
const BURST_SECONDS = 0.1
// The memory transport cannot be paused, and holds what its streams' windows let through.
const MAX_UNREAD_BYTES = 64 * MiB

/**
 * Caps the bytes per second of all connections together. It lies below encryption, so it counts every
 * protocol alike: requests, repair, gossip, the DHT and what is relayed for others.
 */
export function paceConnections(upload: number, download: number): ConnectionProtector {
  const [up, down] = [upload, download].map((perSecond) =>
    perSecond < Infinity
      ? new RateLimit(perSecond, Math.max(TURN_BYTES, perSecond * BURST_SECONDS))
      : undefined,
  )
  return {
    protect(stream) {
      const connection = stream as MultiaddrConnection
      // A relayed connection runs inside one that is paced already.
      return Promise.resolve(isRelayed(connection.remoteAddr) ? stream : new Paced(connection, up, down))
    },
  }
}

class Paced extends AbstractMultiaddrConnection {
  readonly #inner: MultiaddrConnection
  readonly #up: RateLimit | undefined
  readonly #down: RateLimit | undefined
  readonly #life = new Scope()
  readonly #drains = new Changes()
  readonly #arrived = new Uint8ArrayList()

  constructor(inner: MultiaddrConnection, up: RateLimit | undefined, down: RateLimit | undefined) {
    super({ remoteAddr: inner.remoteAddr, direction: inner.direction, log: inner.log })
    this.#inner = inner
    this.#up = up
    this.#down = down
    inner.maxReadBufferLength = MAX_UNREAD_BYTES
    inner.addEventListener('message', ({ data }) => this.#receive(data))
    inner.addEventListener('idle', () => this.#drains.announce())
    inner.addEventListener('close', ({ error }) => {
      this.#life.close()
      this.onTransportClosed(error)
    })
  }

  sendData(data: Uint8ArrayList): SendResult {
    const sentBytes = data.byteLength
    if (this.#inner.writeBufferLength === 0 && (this.#up?.tryTake(sentBytes) ?? true)) {
      this.#inner.send(data)
      return { sentBytes, canSendMore: true }
    }
    this.#sendInTurns(data).catch((error: unknown) => this.abort(toError(error)))
    return { sentBytes, canSendMore: false }
  }

  sendClose(options?: AbortOptions): Promise<void> {
    return this.#inner.close(options)
  }

  sendReset(error: Error): void {
    this.#inner.abort(error)
  }

  // Only the pace pauses the transport. What lies above has its own windows.
  sendPause(): void {}
  sendResume(): void {}

  async #sendInTurns(data: Uint8ArrayList): Promise<void> {
    const { signal } = this.#life
    for (let at = 0; at < data.byteLength; at += TURN_BYTES) {
      const turn = data.sublist(at, Math.min(at + TURN_BYTES, data.byteLength))
      await this.#drains.until(() => this.#inner.writeBufferLength === 0, signal)
      await this.#up?.take(turn.byteLength, signal)
      this.#inner.send(turn)
    }
    this.safeDispatchEvent('drain')
  }

  #receive(data: Uint8Array | Uint8ArrayList): void {
    const isWaiting = this.#arrived.byteLength > 0
    if (!isWaiting && (this.#down?.tryTake(data.byteLength) ?? true)) return this.onData(data)
    this.#arrived.append(data)
    if (!isWaiting) this.#deliverInTurns().catch((error: unknown) => this.abort(toError(error)))
  }

  /** While the socket is paused, TCP slows the sender down. */
  async #deliverInTurns(): Promise<void> {
    this.#inner.pause()
    while (this.#arrived.byteLength > 0) {
      const turn = this.#arrived.sublist(0, Math.min(TURN_BYTES, this.#arrived.byteLength))
      await this.#down?.take(turn.byteLength, this.#life.signal)
      this.#arrived.consume(turn.byteLength)
      this.onData(turn)
    }
    this.#inner.resume()
  }
}
