import { Socket } from 'node:net'
import type { AbortOptions } from '@libp2p/interface'
import { AbstractMultiaddrConnection, type SendResult } from '@libp2p/utils'
import { Uint8ArrayList } from 'uint8arraylist'
import { MiB } from '../../base/bytes.ts'
import { toError } from '../../base/errors.ts'
import { type Direction, Flow } from './direction.ts'

// The memory transport cannot be paused, and sends what its streams' windows let through.
const MAX_UNREAD_BYTES = 64 * MiB

/** A transport's connection as a peer sees it from behind a line. Its bytes and its end both cross the line. */
export class LineConnection extends AbstractMultiaddrConnection {
  readonly #far: AbstractMultiaddrConnection
  readonly #socket: Socket | undefined
  readonly #up: Direction
  readonly #down: Direction
  readonly #sent = new Flow({ deliver: (bytes) => this.#forward(bytes), onRoom: () => this.#drainIfRoom() })
  readonly #received = new Flow({ deliver: (bytes) => this.onData(bytes), onRoom: () => this.#throttle() })

  constructor(far: AbstractMultiaddrConnection, up: Direction, down: Direction) {
    super({
      remoteAddr: far.remoteAddr,
      direction: far.direction,
      log: far.log,
      maxReadBufferLength: MAX_UNREAD_BYTES,
    })
    this.#far = far
    this.#socket = 'socket' in far && far.socket instanceof Socket ? far.socket : undefined
    this.#up = up
    this.#down = down
    far.addEventListener('message', ({ data }) => {
      if (this.#received.isSilent) return
      down.send(this.#received, data instanceof Uint8ArrayList ? data : new Uint8ArrayList(data))
      if (this.#received.isFull) this.#throttle()
    })
    // After the transport's own listener, which sends what it has kept back.
    far.addEventListener('drain', () => queueMicrotask(() => this.#drainIfRoom()))
    far.addEventListener('close', ({ error }) =>
      down.end(this.#received, () => this.onTransportClosed(error)),
    )
    this.addEventListener('close', () => {
      this.#stopReceiving()
      // The news may never reach the far end, whose socket must not keep this process alive.
      this.#socket?.unref()
    })
  }

  /** From now on neither end hears anything of the other, not even that it has closed. */
  silence(): void {
    this.#up.silence(this.#sent)
    this.#stopReceiving()
  }

  /** Both ends see it fail at once. */
  reset(error: Error): void {
    this.silence()
    this.#far.abort(error)
    this.abort(error)
  }

  sendData(data: Uint8ArrayList): SendResult {
    const sentBytes = data.byteLength
    this.#up.send(this.#sent, data)
    return { sentBytes, canSendMore: this.#hasRoom() }
  }

  /** Like a socket, it is closed once its last bytes are in the buffer. */
  sendClose(options?: AbortOptions): Promise<void> {
    let closing = Promise.resolve()
    this.#up.end(this.#sent, () => {
      closing = this.#far.close(options).catch((error: unknown) => this.#far.abort(toError(error)))
    })
    return closing
  }

  sendReset(error: Error): void {
    this.#sent.queue.consume(this.#sent.queue.byteLength)
    this.#up.end(this.#sent, () => this.#far.abort(error))
  }

  sendPause(): void {
    this.#throttle()
  }

  sendResume(): void {
    this.#throttle()
  }

  #forward(bytes: Uint8ArrayList): void {
    if (this.#far.writeStatus !== 'writable') return
    const socket = this.#socket
    // The peer gathers its writes into one system call, and cannot reach this socket to do so.
    if (socket?.writableCorked === 0) {
      socket.cork()
      process.nextTick(() => socket.uncork())
    }
    this.#far.send(bytes)
  }

  #hasRoom(): boolean {
    return !this.#sent.isFull && !this.#far.writableNeedsDrain
  }

  #drainIfRoom(): void {
    if (this.writableNeedsDrain && this.#hasRoom()) this.safeDispatchEvent('drain')
  }

  /** While the socket is paused, TCP slows the sender down. */
  #throttle(): void {
    if (this.#received.isFull || this.readStatus === 'paused') this.#far.sendPause()
    else this.#far.sendResume()
  }

  /** The socket is read on, or it would never see the far end close. */
  #stopReceiving(): void {
    this.#down.silence(this.#received)
    this.#far.sendResume()
  }
}
