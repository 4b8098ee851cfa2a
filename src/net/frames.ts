import type { Stream } from '@libp2p/interface'
import { Uint8ArrayList } from 'uint8arraylist'
import { MiB, NO_BYTES } from '../base/bytes.ts'
import { Changes } from '../base/changes.ts'
import { decode } from '../base/codec.ts'
import { hasCode, HoldfastError, toError } from '../base/errors.ts'
import { onAbort, Scope, scoped, throwIfAborted } from '../base/signals.ts'
import { FrameHeader } from '../generated/requests.ts'
import type { Body } from './parts.ts'
import type { ByteCounts } from './traffic.ts'

/** Takes a frame's body, in the parts in which it came. */
export type FrameReader = (body: Uint8ArrayList) => void

/**
 * Judges a frame by its header, before any of its body is kept. It returns `undefined` to skip the
 * body, and throws to reset the stream.
 */
export type FrameJudge = (header: FrameHeader) => FrameReader | undefined

/** Yamux passes on its window as a whole, which takes about half of this at the smallest bandwidth cap. */
const STALL_MS = 120_000
const NOT_READING = 'the peer does not read what it is sent'
const COMFORTABLE_BACKLOG = 1 * MiB
const MAX_BACKLOG = 64 * MiB

/** A stream has ended under the requests that it carried. */
export class LostPeerError extends HoldfastError {
  constructor(reason: string) {
    super('UNAVAILABLE', `Lost the peer: ${reason}`)
  }
}

/** Frames on a libp2p stream. */
export class FrameStream {
  /** Called when the other end breaks the rules of framing, just before the stream is reset. */
  onMalformed: () => void = () => undefined
  /** Called with the length of whatever arrives. */
  onArrival: (bytes: number) => void = () => undefined
  readonly #stream: Stream
  readonly #judge: FrameJudge
  readonly #counts: ByteCounts
  readonly #life = new Scope()
  readonly #flushed = new Changes()
  readonly #unread = new Uint8ArrayList()
  #open: { missing: number; reader: FrameReader | undefined } | undefined
  #frameWatch: NodeJS.Timeout | undefined
  #sentBytes = 0
  #backlogWatch: NodeJS.Timeout | undefined

  constructor(stream: Stream, counts: ByteCounts, stopping: AbortSignal, judge: FrameJudge) {
    this.#stream = stream
    this.#counts = counts
    this.#judge = judge
    // Events, because iterating a stream buffers without limit and onDrain() waits only once.
    stream.addEventListener('message', ({ data }) => this.#receive(data))
    stream.addEventListener('idle', () => this.#flushed.announce())
    for (const event of ['close', 'remoteCloseWrite'] as const) {
      stream.addEventListener(event, () => this.close('the stream closed'))
    }
    // Not every transport closes its streams with their connection.
    onAbort(
      this.signal,
      onAbort(stopping, () => this.close('this peer has stopped')),
    )
    if (stream.status !== 'open') this.close('the stream closed')
  }

  /** Fires, with `UNAVAILABLE`, when the stream ends. */
  get signal(): AbortSignal {
    return this.#life.signal
  }

  get backlog(): number {
    return this.#stream.writeBufferLength
  }

  /** Waits until the other end has taken most of what was sent. */
  async drained(signal: AbortSignal): Promise<void> {
    throwIfAborted(this.signal)
    const hasRoom = (): boolean => this.backlog <= COMFORTABLE_BACKLOG
    if (!hasRoom()) await scoped([signal, this.signal], (either) => this.#flushed.until(hasRoom, either))
  }

  send(header: Partial<FrameHeader>, body: Body = NO_BYTES): void {
    if (this.signal.aborted) return
    if (this.backlog > MAX_BACKLOG) return this.close(NOT_READING)
    const head = FrameHeader.encode({ ...header, bodyBytes: body.length })
    const frame = new Uint8ArrayList(Uint8Array.of(head.length, ...head), body)
    this.#counts.sent += frame.length
    this.#sentBytes += frame.length
    try {
      this.#stream.send(frame)
    } catch (error) {
      this.close(toError(error).message)
    }
    this.#watchBacklog()
  }

  close(reason: string): void {
    if (this.signal.aborted) return
    const error = new LostPeerError(reason)
    clearTimeout(this.#frameWatch)
    clearTimeout(this.#backlogWatch)
    this.#unread.consume(this.#unread.length)
    this.#life.close(error)
    this.#stream.abort(error)
  }

  /** A slow reader may take its time, but one that takes nothing must not hold our memory for ever. */
  #watchBacklog(): void {
    if (this.#backlogWatch !== undefined || this.backlog === 0 || this.signal.aborted) return
    const taken = this.#sentBytes - this.backlog
    this.#backlogWatch = setTimeout(() => {
      this.#backlogWatch = undefined
      if (this.#sentBytes - this.backlog === taken) this.close(NOT_READING)
      else this.#watchBacklog()
    }, STALL_MS)
  }

  #receive(data: Uint8Array | Uint8ArrayList): void {
    this.#counts.received += data.byteLength
    this.onArrival(data.byteLength)
    this.#unread.append(data)
    clearTimeout(this.#frameWatch)
    try {
      while (!this.signal.aborted && this.#readFrame());
    } catch (error) {
      if (hasCode(error, 'INVALID_INPUT', 'TOO_LARGE')) this.onMalformed()
      this.close(toError(error).message)
    }
    if (!this.signal.aborted && (this.#open !== undefined || this.#unread.length > 0)) {
      this.#frameWatch = setTimeout(() => this.close('a frame was left unfinished'), STALL_MS)
    }
  }

  /** Returns whether a frame was completed. */
  #readFrame(): boolean {
    if (this.#open === undefined) {
      if (this.#unread.length === 0 || this.#unread.length <= this.#unread.get(0)) return false
      const header = decode(FrameHeader, this.#take(1 + this.#unread.get(0)).subarray(1), 'frame header')
      this.#open = { missing: header.bodyBytes, reader: this.#judge(header) }
    }
    const open = this.#open
    if (open.reader === undefined) {
      const skipped = Math.min(open.missing, this.#unread.length)
      this.#unread.consume(skipped)
      open.missing -= skipped
      if (open.missing > 0) return false
    } else if (this.#unread.length < open.missing) return false
    this.#open = undefined
    open.reader?.(this.#take(open.missing))
    return true
  }

  #take(length: number): Uint8ArrayList {
    if (length === 0) return new Uint8ArrayList()
    const taken = this.#unread.sublist(0, length)
    this.#unread.consume(length)
    return taken
  }
}
