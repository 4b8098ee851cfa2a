import type { Stream } from '@libp2p/interface'
import { KiB, MiB, toHex } from '../base/bytes.ts'
import { decode } from '../base/codec.ts'
import { ensure, HoldfastError } from '../base/errors.ts'
import { Limiter } from '../base/limiter.ts'
import { RateLimit } from '../base/rate.ts'
import { abortError, onAbort, Scope } from '../base/signals.ts'
import type { Logger, Tasks } from '../base/tasks.ts'
import { FrameHeader, Refusal } from '../generated/requests.ts'
import { type BodyReader, FrameStream } from './frames.ts'
import { type AnyMethod, type Exchange, weightOf, WINDOW } from './method.ts'
import type { Traffic } from './traffic.ts'

export interface Route {
  method: AnyMethod
  handle(request: unknown, exchange: Exchange): Promise<unknown>
}

/** What one peer may ask of one protocol, over however many streams. */
interface Quota {
  window: Limiter
  rate: RateLimit
  streams: number
}

interface Session {
  peer: Uint8Array
  routes: ReadonlyMap<string, Route>
  quota: Quota
  frames: FrameStream
  running: Map<number, Scope>
  /** Gives back the memory of a body that is still arriving. */
  abandonBody?: () => void
}

const { Kind } = FrameHeader
const REQUESTS_PER_SECOND = 5000
// Small bodies are exempt, so that votes still pass while bulk data is refused.
const SMALL_BODY_BYTES = 64 * KiB
const MAX_LARGE_BODY_BYTES = 256 * MiB
const MAX_UNKNOWN_BODY_BYTES = 16 * MiB

/** The answering end of every inbound stream. */
export class Server {
  readonly #tasks: Tasks
  readonly #traffic: Traffic
  readonly #log: Logger
  readonly #quotas = new Map<string, Quota>()
  #largeBodyBytes = 0

  constructor(tasks: Tasks, traffic: Traffic, log: Logger) {
    this.#tasks = tasks
    this.#traffic = traffic
    this.#log = log
  }

  accept(stream: Stream, peer: Uint8Array, protocol: string, routes: ReadonlyMap<string, Route>): void {
    const quotaKey = `${protocol}/${toHex(peer)}`
    const quota = this.#quotas.get(quotaKey) ?? {
      window: new Limiter(WINDOW, WINDOW),
      rate: new RateLimit(REQUESTS_PER_SECOND, REQUESTS_PER_SECOND),
      streams: 0,
    }
    this.#quotas.set(quotaKey, quota)
    quota.streams++
    const frames = new FrameStream(stream, this.#traffic.of(protocol), (header) =>
      this.#judge(session, header),
    )
    const session: Session = { peer, routes, quota, frames, running: new Map() }
    onAbort(frames.signal, () => {
      session.abandonBody?.()
      if (--quota.streams === 0) this.#quotas.delete(quotaKey)
    })
  }

  #judge(session: Session, header: FrameHeader): BodyReader | undefined {
    const { kind, id, bodyBytes } = header
    if (kind === Kind.CANCEL) {
      ensure(bodyBytes === 0, 'INVALID_INPUT', 'a cancellation has no body')
      session.running.get(id)?.close()
      return undefined
    }
    ensure(
      kind === Kind.REQUEST || kind === Kind.NOTICE,
      'INVALID_INPUT',
      'it sent a frame that is no request',
    )
    const route = session.routes.get(header.method)
    const limit = route?.method.maxRequestBytes ?? MAX_UNKNOWN_BODY_BYTES
    ensure(bodyBytes <= limit, 'TOO_LARGE', `its request of ${bodyBytes} bytes is over the limit of ${limit}`)

    const counted = bodyBytes > SMALL_BODY_BYTES ? bodyBytes : 0
    if (!session.quota.rate.tryTake() || this.#largeBodyBytes + counted > MAX_LARGE_BODY_BYTES) {
      this.#refuse(session, header, new HoldfastError('BUSY', 'The peer is overloaded; try again shortly'))
      return undefined
    }
    if (route === undefined) {
      this.#refuse(session, header, new HoldfastError('INVALID_INPUT', 'The peer knows no such method'))
      return undefined
    }

    this.#largeBodyBytes += counted
    const freeBody = (): void => void (this.#largeBodyBytes -= counted)
    session.abandonBody = freeBody
    return (body) => {
      const request = decode(route.method.request, body, 'request')
      session.abandonBody = undefined
      this.#tasks.spawn('serving', () =>
        (kind === Kind.NOTICE
          ? this.#hear(session, header, route, request)
          : this.#serve(session, header, route, request)
        ).finally(freeBody),
      )
    }
  }

  /** Votes are notices, and many, so a notice gets no timer and no signal of its own. */
  #hear(
    { frames: { signal }, peer, quota }: Session,
    header: FrameHeader,
    route: Route,
    notice: unknown,
  ): Promise<unknown> {
    return quota.window.run(
      () => route.handle(notice, { peer, signal }),
      signal,
      weightOf(route.method, header.bodyBytes),
    )
  }

  async #serve(session: Session, header: FrameHeader, route: Route, request: unknown): Promise<void> {
    const { frames, peer, running, quota } = session
    const { method } = route
    const ms = Math.min(header.timeoutMs || Infinity, method.timeoutMs)
    const scope = new Scope([this.#tasks.signal, frames.signal], { ms, while: `serving ${method.name}` })
    const { signal } = scope
    running.set(header.id, scope)
    const answer = async (): Promise<void> => {
      // An asker that leaves its answers unread gets no more of them.
      await frames.drained(signal)
      const response = await route.handle(request, { peer, signal })
      if (!signal.aborted) {
        frames.send({ kind: Kind.RESPONSE, id: header.id }, method.response.encode(response))
      }
    }
    try {
      await quota.window.run(answer, signal, weightOf(method, header.bodyBytes))
    } catch (error) {
      this.#refuse(session, header, signal.aborted ? abortError(signal) : this.#explain(method, error))
    } finally {
      if (running.get(header.id) === scope) running.delete(header.id)
      scope.close()
    }
  }

  /** The text of an unexpected error may name local paths, so it stays in our log. */
  #explain(method: AnyMethod, error: unknown): HoldfastError {
    if (error instanceof HoldfastError && error.code !== 'INTERNAL') return error
    this.#log.error({ err: error }, `serving ${method.protocol}.${method.name} failed`)
    return new HoldfastError('INTERNAL', 'The peer failed to serve the request')
  }

  #refuse({ frames }: Session, { kind, id }: FrameHeader, { code, message }: HoldfastError): void {
    if (kind !== Kind.REQUEST) return
    // Our own stopping must not read as the asker's cancellation.
    const refusal = { code: code === 'ABORTED' ? 'UNAVAILABLE' : code, message: message.slice(0, 1000) }
    frames.send({ kind: Kind.ERROR, id }, Refusal.encode(refusal))
  }
}
