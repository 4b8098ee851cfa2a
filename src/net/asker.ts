import type { Stream } from '@libp2p/interface'
import { KiB, MiB } from '../base/bytes.ts'
import { decode } from '../base/codec.ts'
import { deferred, type Deferred } from '../base/deferred.ts'
import { ensure, reportedError } from '../base/errors.ts'
import { Limiter } from '../base/limiter.ts'
import { abortable } from '../base/signals.ts'
import { FrameHeader, Refusal } from '../generated/requests.ts'
import { type BodyReader, FrameStream } from './frames.ts'
import { type AnyMethod, type Method, weightOf, WINDOW } from './method.ts'
import type { Body } from './parts.ts'
import type { ByteCounts } from './traffic.ts'

const { Kind } = FrameHeader
const MAX_REFUSAL_BYTES = 4 * KiB
const MAX_NOTICE_BACKLOG = 8 * MiB
const MAX_QUEUED_WEIGHT = 64 * WINDOW

interface Pending {
  method: AnyMethod
  answer: Deferred<unknown>
}

/** The asking end of a kept stream. */
export class Asker {
  readonly frames: FrameStream
  readonly #window = new Limiter(WINDOW, MAX_QUEUED_WEIGHT)
  readonly #pending = new Map<number, Pending>()
  #lastId = 0

  constructor(stream: Stream, counts: ByteCounts, stopping: AbortSignal) {
    this.frames = new FrameStream(stream, counts, stopping, (header) => this.#judge(header))
  }

  get idle(): boolean {
    return this.#window.idle
  }

  async ask<Response>(
    method: Method<unknown, Response>,
    body: Body,
    timeoutMs: number,
    signal: AbortSignal,
  ): Promise<Response> {
    const release = await this.#window.acquire(weightOf(method, body.length), signal)
    const id = (this.#lastId = (this.#lastId + 1) >>> 0)
    try {
      // What waits here can still be cancelled; what is handed to the stream cannot.
      await this.frames.drained(signal)
      const answer = deferred<unknown>()
      this.#pending.set(id, { method, answer })
      this.frames.send({ kind: Kind.REQUEST, id, method: method.name, timeoutMs }, body)
      return (await abortable(answer.promise, this.frames.signal, signal)) as Response
    } finally {
      if (this.#pending.delete(id)) this.frames.send({ kind: Kind.CANCEL, id })
      release()
    }
  }

  tell(method: AnyMethod, body: Body): void {
    if (this.frames.backlog <= MAX_NOTICE_BACKLOG)
      this.frames.send({ kind: Kind.NOTICE, method: method.name }, body)
  }

  #judge({ kind, id, bodyBytes }: FrameHeader): BodyReader | undefined {
    ensure(
      kind === Kind.RESPONSE || kind === Kind.ERROR,
      'INVALID_INPUT',
      'it sent a frame that is no answer',
    )
    const pending = this.#pending.get(id)
    if (pending === undefined) return undefined
    const limit = kind === Kind.ERROR ? MAX_REFUSAL_BYTES : pending.method.maxResponseBytes
    ensure(bodyBytes <= limit, 'TOO_LARGE', `its answer of ${bodyBytes} bytes is over the limit of ${limit}`)
    return (body) => {
      if (kind === Kind.RESPONSE) pending.answer.resolve(decode(pending.method.response, body, 'answer'))
      else {
        const { code, message } = decode(Refusal, body, 'refusal')
        pending.answer.reject(reportedError(code, message))
      }
      this.#pending.delete(id)
    }
  }
}
