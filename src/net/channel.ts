import type { Stream } from '@libp2p/interface'
import { Uint8ArrayList } from 'uint8arraylist'
import { NO_BYTES, unsetBytes } from '../base/bytes.ts'
import { MIN_DISCARDED_BYTES } from '../base/discard.ts'
import { ensure } from '../base/errors.ts'
import { onAbort } from '../base/signals.ts'
import { joined } from '../coding/buffers.ts'
import { FrameHeader } from '../generated/requests.ts'
import { type FrameReader, FrameStream } from './frames.ts'
import type { Link } from './keepalive.ts'
import type { Line } from './line.ts'
import type { Body } from './parts.ts'
import { MAX_SLICE_BYTES, type Rank, type Transfer } from './scheduler.ts'
import type { ByteCounts } from './traffic.ts'

const { Kind } = FrameHeader
const STALLED = 'it has stopped in the middle of a message'

/** Takes a message's body. */
export interface Reception {
  read(body: Uint8Array): void
  /** With a rank, a sliced body is ours to call for, as the line has room. */
  rank?: Rank
}

/**
 * Judges a message by its header, whose `bodyBytes` is the whole length, before any of its body is kept. It
 * returns `undefined` to skip the body, and throws to reset the stream.
 */
export type MessageJudge = (header: FrameHeader) => Reception | undefined

export interface ChannelParts {
  stream: Stream
  link: Link
  line: Line
  counts: ByteCounts
  stopping: AbortSignal
}

interface Outgoing {
  transfer: Transfer
  onDelivered(): void
}

interface Incoming {
  reception: Reception
  length: number
  received: number
  bytes?: Uint8Array
  transfer?: Transfer
}

/** Messages on a stream. In version 2, a long body goes in slices, between which other messages pass. */
export class Channel {
  readonly frames: FrameStream
  readonly link: Link
  readonly canSlice: boolean
  /** When its last bytes arrived. */
  movedAt = performance.now()
  readonly #line: Line
  readonly #judge: MessageJudge
  readonly #outgoing = new Map<number, Outgoing>()
  readonly #incoming = new Map<number, Incoming>()

  constructor({ stream, link, line, counts, stopping }: ChannelParts, judge: MessageJudge) {
    this.link = link
    this.canSlice = !stream.protocol.endsWith('/1.0.0')
    this.#line = line
    this.#judge = judge
    this.frames = new FrameStream(stream, counts, stopping, (header) => this.#judgeFrame(header))
    this.frames.onArrival = (bytes) => {
      link.noteHeard()
      this.movedAt = link.heardAt
      line.noteArrival(link.remote, 'onStreams', bytes)
    }
    onAbort(this.signal, () => {
      for (const id of [...this.#outgoing.keys(), ...this.#incoming.keys()]) this.drop(id)
    })
  }

  /** Fires, with `UNAVAILABLE`, when the stream ends. */
  get signal(): AbortSignal {
    return this.frames.signal
  }

  /** How many sliced bodies have begun to arrive. */
  get arriving(): number {
    return this.#incoming.size
  }

  /** A request begins when its turn comes. A response is announced at once, and sent as its asker allows. */
  sendSliced(
    header: Partial<FrameHeader> & { id: number },
    body: Body,
    rank: Rank,
    onDelivered: () => void,
  ): void {
    if (this.signal.aborted) return
    const { id, kind } = header
    const isResponse = kind === Kind.RESPONSE
    const bytes = new Uint8ArrayList(body)
    const announce = (): void => this.frames.send({ ...header, slicedBytes: bytes.length })
    const release = (start: number, end: number): void => {
      if (start === 0 && !isResponse) announce()
      this.frames.send({ kind: Kind.SLICE, id }, bytes.sublist(start, end))
    }
    const { length } = bytes
    // An asker that uses one id twice loses the first answer.
    this.drop(id)
    const load = { ...rank, path: this.link.remote.upload, length, isResponse, release, onStall: this.#stall }
    this.#outgoing.set(id, { transfer: this.#line.upload.add(load, isResponse ? 0 : length), onDelivered })
    if (isResponse) announce()
  }

  /** Version 1 has no slices and no acknowledgements, so a request counts as in flight until its answer begins. */
  sendWhole(header: Partial<FrameHeader> & { id: number }, body: Body, rank: Rank, onSent: () => void): void {
    if (this.signal.aborted) return
    const release = (): void => {
      this.frames.send(header, body)
      onSent()
    }
    const path = this.link.remote.upload
    const load = { ...rank, path, length: body.length, isWhole: true, release, onStall: this.#stall }
    this.#outgoing.set(header.id, { transfer: this.#line.upload.add(load), onDelivered: () => undefined })
  }

  /** Gives up the bodies of an exchange, in both directions. */
  drop(id: number): void {
    const [outgoing, incoming] = [this.#outgoing.get(id), this.#incoming.get(id)]
    if (outgoing !== undefined) this.#line.upload.remove(outgoing.transfer)
    if (incoming?.transfer !== undefined) this.#line.download.remove(incoming.transfer)
    this.#outgoing.delete(id)
    this.#incoming.delete(id)
  }

  readonly #stall = (): void => this.frames.close(STALLED)

  #judgeFrame(header: FrameHeader): FrameReader | undefined {
    const { kind, id, slicedBytes } = header
    if (this.canSlice && kind === Kind.SLICE) return this.#judgeSlice(header)
    if (this.canSlice && (kind === Kind.CREDIT || slicedBytes > 0)) {
      if (kind === Kind.CREDIT) this.#takeCredit(header)
      else this.#expectSlices(header)
      return undefined
    }
    if (!this.canSlice && kind === Kind.RESPONSE) {
      const { transfer } = this.#outgoing.get(id) ?? {}
      if (transfer !== undefined) this.#line.upload.deliver(transfer, transfer.released)
    }
    const reception = this.#judge(header)
    return reception && ((body) => reception.read(inOnePiece(body)))
  }

  #expectSlices(header: FrameHeader): void {
    const { id, bodyBytes, slicedBytes: length } = header
    ensure(bodyBytes === 0 && !this.#incoming.has(id), 'INVALID_INPUT', 'it began a body twice')
    const reception = this.#judge({ ...header, bodyBytes: length })
    if (reception === undefined) return
    const incoming: Incoming = { reception, length, received: 0 }
    this.#incoming.set(id, incoming)
    if (reception.rank === undefined) return
    const release = (_start: number, allowedBytes: number): void =>
      this.frames.send({ kind: Kind.CREDIT, id, allowedBytes })
    const path = this.link.remote.download
    incoming.transfer = this.#line.download.add({
      ...reception.rank,
      path,
      length,
      release,
      onStall: this.#stall,
    })
  }

  #judgeSlice({ id, bodyBytes }: FrameHeader): FrameReader | undefined {
    ensure(
      bodyBytes > 0 && bodyBytes <= MAX_SLICE_BYTES,
      'INVALID_INPUT',
      'it sent a slice of a wrong length',
    )
    const incoming = this.#incoming.get(id)
    // Slices of a message that was cancelled or refused may still be under way.
    if (incoming === undefined) return undefined
    const allowed = incoming.transfer?.released ?? incoming.length
    ensure(incoming.received + bodyBytes <= allowed, 'TOO_LARGE', 'it sent more of a body than it may')
    return (slice) => {
      if (this.#incoming.get(id) !== incoming) return
      const bytes = (incoming.bytes ??= unsetBytes(incoming.length))
      for (const part of slice) {
        bytes.set(part, incoming.received)
        incoming.received += part.length
      }
      this.frames.send({ kind: Kind.CREDIT, id, receivedBytes: incoming.received })
      if (incoming.transfer !== undefined) this.#line.download.deliver(incoming.transfer, incoming.received)
      if (incoming.received < incoming.length) return
      this.#incoming.delete(id)
      incoming.reception.read(bytes)
    }
  }

  #takeCredit({ id, bodyBytes, receivedBytes, allowedBytes }: FrameHeader): void {
    ensure(bodyBytes === 0, 'INVALID_INPUT', 'a credit has no body')
    const outgoing = this.#outgoing.get(id)
    if (outgoing === undefined) return
    const { transfer } = outgoing
    const { length } = transfer.body
    const isSound = receivedBytes <= transfer.released && allowedBytes <= length
    ensure(isSound, 'INVALID_INPUT', 'it gave credit for bytes that there are not')
    this.#line.upload.allow(transfer, allowedBytes)
    this.#line.upload.deliver(transfer, receivedBytes)
    if (receivedBytes < length) return
    this.#outgoing.delete(id)
    outgoing.onDelivered()
  }
}

/** A long body gets a buffer of its own, which its reader may discard. */
function inOnePiece(body: Uint8ArrayList): Uint8Array {
  if (body.length === 0) return NO_BYTES
  return body.length < MIN_DISCARDED_BYTES ? body.subarray() : joined([...body])
}
