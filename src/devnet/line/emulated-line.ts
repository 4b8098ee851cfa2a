import type { MultiaddrConnection, Transport, Upgrader } from '@libp2p/interface'
import { AbstractMultiaddrConnection } from '@libp2p/utils'
import { Changes } from '../../base/changes.ts'
import { ensure, toError } from '../../base/errors.ts'
import { sleep } from '../../base/signals.ts'
import { LineConnection } from './connection.ts'
import { Direction } from './direction.ts'
import { type LineName, type LineSpec, specOf } from './spec.ts'

/**
 * - `stall`: nothing passes, and then the same connections go on, as when Wi-Fi drops for a moment.
 * - `reset`: connections are reset and dials fail, as when a laptop sleeps.
 * - `move`: the old connections stay silent for ever, and new ones work afterwards, as with a new address.
 */
export type Outage = 'stall' | 'reset' | 'move'

/**
 * The line between one peer and all others. It wraps the peer's transports, and so lies below its cipher and
 * its bandwidth caps. A connection protector would not do: libp2p watches the socket beneath one, and would
 * see the far end close in the middle of an outage.
 */
export class EmulatedLine {
  readonly up = new Direction()
  readonly down = new Direction()
  readonly #connections = new Set<LineConnection>()
  readonly #restorations = new Changes()
  #rttMs = 0
  #outage: Outage | undefined

  constructor(line?: LineSpec | LineName) {
    this.set(line)
  }

  /** Acts on the connections that are open, too. */
  set(line: LineSpec | LineName | undefined): void {
    const { rttMs = 0, download = Infinity, upload = Infinity } = specOf(line)
    this.#rttMs = rttMs
    this.up.limit(upload, rttMs / 2)
    this.down.limit(download, rttMs / 2)
  }

  /** Lasts until `restore()`. */
  cut(outage: Outage): void {
    this.#outage = outage
    this.up.cut()
    this.down.cut()
    for (const connection of [...this.#connections]) {
      if (outage === 'reset') connection.reset(systemError('ECONNRESET'))
      if (outage === 'move') connection.silence()
    }
  }

  restore(): void {
    this.#outage = undefined
    this.up.restore()
    this.down.restore()
    this.#restorations.announce()
  }

  /** For a peer's `Surroundings`, or a network's options. */
  readonly wrapTransport = (transport: Transport): Transport => {
    const dial = transport.dial.bind(transport)
    const createListener = transport.createListener.bind(transport)
    transport.dial = async (address, options) => {
      await this.#handshake(options.signal)
      return dial(address, { ...options, upgrader: this.#behindLine(options.upgrader) })
    }
    transport.createListener = (options) =>
      createListener({ ...options, upgrader: this.#behindLine(options.upgrader) })
    return transport
  }

  /** TCP's own round trip. */
  async #handshake(signal: AbortSignal): Promise<void> {
    if (this.#outage === 'reset') throw systemError('ENETUNREACH')
    await this.#restorations.until(() => this.#outage === undefined, signal)
    if (this.#rttMs > 0) await sleep(this.#rttMs, signal)
  }

  #behindLine(upgrader: Upgrader): Upgrader {
    return {
      upgradeInbound: (far, options) => this.#carry(far, (near) => upgrader.upgradeInbound(near, options)),
      upgradeOutbound: (far, options) => this.#carry(far, (near) => upgrader.upgradeOutbound(near, options)),
      createInboundAbortSignal: (signal) => upgrader.createInboundAbortSignal(signal),
      getStreamMuxers: () => upgrader.getStreamMuxers(),
      getConnectionEncrypters: () => upgrader.getConnectionEncrypters(),
    }
  }

  async #carry<T>(far: MultiaddrConnection, upgrade: (near: MultiaddrConnection) => Promise<T>): Promise<T> {
    if (this.#outage === 'reset') throw systemError('ECONNRESET')
    ensure(far instanceof AbstractMultiaddrConnection, 'INTERNAL', 'A line cannot carry this transport')
    const near = new LineConnection(far, this.up, this.down)
    this.#connections.add(near)
    near.addEventListener('close', () => this.#connections.delete(near))
    try {
      return await upgrade(near)
    } catch (error) {
      near.reset(toError(error))
      throw error
    }
  }
}

function systemError(code: string): Error {
  return Object.assign(new Error(code), { code })
}
