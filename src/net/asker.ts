import { KiB, MiB } from '../base/bytes.ts'
import { decode } from '../base/codec.ts'
import { deferred, type Deferred } from '../base/deferred.ts'
import { ensure, reportedError } from '../base/errors.ts'
import { Limiter } from '../base/limiter.ts'
import { abortable } from '../base/signals.ts'
import { FrameHeader, Refusal } from '../generated/requests.ts'
import type { Call } from './call.ts'
import { Channel, type ChannelParts, type Reception } from './channel.ts'
import type { Line } from './line.ts'
import { type AnyMethod, weightOf, WINDOW } from './method.ts'
import type { Body } from './parts.ts'
import { SLOWEST_RATE } from './window.ts'

const { Kind } = FrameHeader
const MAX_REFUSAL_BYTES = 4 * KiB
const MAX_NOTICE_BACKLOG = 8 * MiB
const MAX_QUEUED_WEIGHT = 64 * WINDOW
/** Bytes per millisecond: what a version 1 peer gets of the slowest line if many share it. */
const SLOWEST_SHARE = SLOWEST_RATE / 25
const FLOW_CHECK_MS = 5000
const MAX_FLOW_CHECKS = 120

interface Pending {
  call: Call
  answer: Deferred<unknown>
  /** Set if the time to the answer can be taken for a round trip. */
  sentAt?: number
}

/** The asking end of a kept stream. */
export class Asker {
  readonly channel: Channel
  readonly #line: Line
  readonly #window = new Limiter(WINDOW, MAX_QUEUED_WEIGHT)
  readonly #pending = new Map<number, Pending>()
  /** The lengths of the sliced notices that are under way. */
  readonly #notices = new Map<number, number>()
  #noticeBytes = 0
  #lastId = 0

  constructor(parts: ChannelParts) {
    this.channel = new Channel(parts, (header) => this.#judge(header))
    this.#line = parts.line
  }

  get idle(): boolean {
    return this.#window.idle
  }

  async ask(call: Call, body: Body): Promise<unknown> {
    const { channel } = this
    const { method, signal } = call
    call.stopClock()
    const release = await this.#window.acquire(weightOf(method, body.length), signal)
    const id = this.#nextId()
    channel.link.calls++
    try {
      // What waits here can still be cancelled; what is handed to the stream cannot.
      await channel.frames.drained(signal)
      const pending = { call, answer: deferred<unknown>() }
      this.#pending.set(id, pending)
      this.#send(id, pending, body)
      return await abortable(pending.answer.promise, channel.signal, signal)
    } finally {
      call.stopClock()
      channel.link.calls--
      channel.drop(id)
      if (this.#pending.delete(id)) channel.frames.send({ kind: Kind.CANCEL, id })
      release()
    }
  }

  tell(method: AnyMethod, body: Body): void {
    const { channel } = this
    if (channel.frames.backlog + this.#noticeBytes > MAX_NOTICE_BACKLOG) return
    const header = { kind: Kind.NOTICE, method: method.name }
    channel.link.toldAt = performance.now()
    if (!channel.canSlice || body.length <= this.#line.upload.unslicedBytes)
      return channel.frames.send(header, body)
    const id = this.#nextId()
    this.#notices.set(id, body.length)
    this.#noticeBytes += body.length
    const rank = { priority: method.priority ?? 'prompt', since: channel.link.toldAt }
    channel.sendSliced({ ...header, id }, body, rank, () => this.#endNotice(id))
  }

  #nextId(): number {
    return (this.#lastId = (this.#lastId % 0xffff_ffff) + 1)
  }

  #endNotice(id: number): void {
    this.#noticeBytes -= this.#notices.get(id) ?? 0
    if (this.#notices.delete(id)) this.channel.drop(id)
  }

  #send(id: number, pending: Pending, body: Body): void {
    const { channel } = this
    const { upload, download } = this.#line
    const { call } = pending
    const { method, timeoutMs, rank } = call
    const header = { kind: Kind.REQUEST, id, method: method.name, timeoutMs }
    const awaitAnswer = (): void => call.startClock(this.#graceFor(body))
    const isShort = body.length <= upload.unslicedBytes
    if (channel.canSlice) Object.assign(header, { allowedBytes: download.unslicedBytes })
    if (channel.canSlice && !isShort) return channel.sendSliced(header, body, rank, awaitAnswer)
    if (rank.priority === 'bulk' && !isShort) return channel.sendWhole(header, body, rank, awaitAnswer)
    if (isShort && rank.priority !== 'bulk') pending.sentAt = performance.now()
    channel.frames.send(header, body)
    awaitAnswer()
  }

  /** In version 1 a long request or answer shows no progress, and holds up all that follows it. */
  #graceFor(body: Body): (times: number) => number {
    const { canSlice, link } = this.channel
    const { arrivals } = link.remote
    let received = arrivals.bytes
    return (times) => {
      const lineMs = times === 0 ? this.#line.delayMs : 0
      if (canSlice) return lineMs
      const isFlowing = arrivals.bytes - received > SLOWEST_SHARE * FLOW_CHECK_MS && times < MAX_FLOW_CHECKS
      received = arrivals.bytes
      return lineMs + (times === 0 ? body.length / SLOWEST_SHARE : 0) + (isFlowing ? FLOW_CHECK_MS : 0)
    }
  }

  #judge({ kind, id, bodyBytes, slicedBytes }: FrameHeader): Reception | undefined {
    ensure(
      kind === Kind.RESPONSE || kind === Kind.ERROR,
      'INVALID_INPUT',
      'it sent a frame that is no answer',
    )
    this.#endNotice(id)
    const pending = this.#pending.get(id)
    if (pending === undefined) return undefined
    const { call, answer, sentAt } = pending
    const limit = kind === Kind.ERROR ? MAX_REFUSAL_BYTES : call.method.maxResponseBytes
    ensure(bodyBytes <= limit, 'TOO_LARGE', `its answer of ${bodyBytes} bytes is over the limit of ${limit}`)
    this.#line.noteAnswered(call.startedAt)
    if (sentAt !== undefined) this.#line.noteRoundTrip(performance.now() - sentAt)
    // From here the scheduler sees whether the slices come.
    if (slicedBytes > 0 && this.channel.canSlice) call.stopClock()
    const read = (body: Uint8Array): void => {
      if (kind === Kind.RESPONSE) answer.resolve(decode(call.method.response, body, 'answer'))
      else {
        const { code, message } = decode(Refusal, body, 'refusal')
        answer.reject(reportedError(code, message))
      }
      this.#pending.delete(id)
    }
    return { read, rank: call.rank }
  }
}
