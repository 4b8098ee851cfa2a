import type { Stream } from '@libp2p/interface'
import { KiB, MiB, toHex } from '../base/bytes.ts'
import { decode } from '../base/codec.ts'
import { discard } from '../base/discard.ts'
import { ensure, hasCode, HoldfastError } from '../base/errors.ts'
import { Limiter } from '../base/limiter.ts'
import { RateLimit } from '../base/rate.ts'
import { abortError, onAbort, Scope } from '../base/signals.ts'
import type { Logger, Tasks } from '../base/tasks.ts'
import { FrameHeader, Refusal } from '../generated/requests.ts'
import { type BodyReader, FrameStream } from './frames.ts'
import { type AnyMethod, type Exchange, weightOf, WINDOW } from './method.ts'
import { forWire } from './parts.ts'
import type { Reputation } from './reputation.ts'
import type { Traffic } from './traffic.ts'

export interface Route {
  method: AnyMethod
  /** `protocol.method` */
  kind: string
  /** If set, only these peers may ask, and no load from others makes the server refuse them. */
  admits: ((peer: Uint8Array) => boolean) | undefined
  handle(request: unknown, exchange: Exchange): Promise<unknown>
}

/** What one peer may ask of one protocol, over however many streams. */
interface Quota {
  window: Limiter
  rate: RateLimit
  /** Of requests beyond the rate. */
  excess: RateLimit
  streams: number
}

interface Session {
  peer: Uint8Array
  /** The peer's key in hex. */
  name: string
  routes: ReadonlyMap<string, Route>
  quota: Quota
  frames: FrameStream
  running: Map<number, Scope>
}

const { Kind } = FrameHeader
const REQUESTS_PER_SECOND = 5000
/** A peer that is told `BUSY` more often than this is not listening, but flooding. */
const EXCESS_PER_SECOND = 5000
// Small bodies are exempt, so that votes still pass while bulk data is refused.
const SMALL_BODY_BYTES = 64 * KiB
const MAX_ARRIVING_BODIES = 128
const MAX_SERVED_BYTES = 256 * MiB
const MAX_UNKNOWN_BODY_BYTES = 16 * MiB

/** The answering end of every inbound stream. */
export class Server {
  readonly #tasks: Tasks
  readonly #traffic: Traffic
  readonly #reputation: Reputation
  readonly #log: Logger
  readonly #quotas = new Map<string, Quota>()
  /** The streams on which a large body is arriving, oldest first. */
  readonly #arriving = new Set<FrameStream>()
  #servedBytes = 0

  constructor(tasks: Tasks, traffic: Traffic, reputation: Reputation, log: Logger) {
    this.#reputation = reputation
    this.#tasks = tasks
    this.#traffic = traffic
    this.#log = log
  }

  /** Returns the window in which the peer's requests run. */
  accept(stream: Stream, peer: Uint8Array, protocol: string, routes: ReadonlyMap<string, Route>): Limiter {
    const name = toHex(peer)
    const quotaKey = `${protocol}/${name}`
    const quota = this.#quotas.get(quotaKey) ?? {
      window: new Limiter(WINDOW, WINDOW),
      rate: new RateLimit(REQUESTS_PER_SECOND, REQUESTS_PER_SECOND),
      excess: new RateLimit(EXCESS_PER_SECOND, REQUESTS_PER_SECOND),
      streams: 0,
    }
    this.#quotas.set(quotaKey, quota)
    quota.streams++
    const frames = new FrameStream(stream, this.#traffic.of(protocol), this.#tasks.signal, (header) =>
      this.#judge(session, header),
    )
    frames.onMalformed = () => this.#reputation.report(peer, 'malformed')
    const session: Session = { peer, name, routes, quota, frames, running: new Map() }
    onAbort(frames.signal, () => {
      this.#arriving.delete(frames)
      if (--quota.streams === 0) this.#quotas.delete(quotaKey)
    })
    return quota.window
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

    const isLarge = bodyBytes > SMALL_BODY_BYTES && route?.admits === undefined
    const refusal = this.#refusalOf(session, route, isLarge)
    if (refusal !== undefined) this.#refuse(session, header, refusal)
    if (refusal !== undefined || route === undefined) return undefined

    if (isLarge) this.#arriving.add(session.frames)
    return (body) => {
      const request = decode(route.method.request, body, 'request')
      const counted = isLarge ? bodyBytes : 0
      const freeBody = (): number => (this.#servedBytes -= counted)
      this.#arriving.delete(session.frames)
      this.#servedBytes += counted
      this.#tasks.spawn('serving', () =>
        (kind === Kind.NOTICE && route.admits !== undefined
          ? this.#hear(session, header, route, request)
          : this.#serve(session, header, route, request, body)
        ).finally(freeBody),
      )
    }
  }

  #refusalOf(
    { quota, peer, name }: Session,
    route: Route | undefined,
    isLarge: boolean,
  ): HoldfastError | undefined {
    const isTooFast = !quota.rate.tryTake()
    if (isTooFast && !quota.excess.tryTake()) this.#reputation.report(peer, 'flood')
    // Reserved methods carry consensus, which no sanction may slow.
    const isThrottled = route !== undefined && !route.admits && !this.#reputation.admits(name, route.kind)
    if (isTooFast || isThrottled || (isLarge && !this.#makeRoom())) {
      return new HoldfastError('BUSY', 'The peer is overloaded; try again shortly')
    }
    if (route === undefined) return new HoldfastError('INVALID_INPUT', 'The peer knows no such method')
    return route.admits?.(peer) === false
      ? new HoldfastError('UNAUTHORIZED', 'This peer may not ask that')
      : undefined
  }

  /** The body that has been arriving for longest gives way, so that unfinished frames cannot lock others out. */
  #makeRoom(): boolean {
    if (this.#servedBytes >= MAX_SERVED_BYTES) return false
    const [slowest] = this.#arriving
    if (this.#arriving.size >= MAX_ARRIVING_BODIES) slowest?.close('it is too slow for a busy peer')
    return true
  }

  /** Votes are many, so the notice of a reserved method gets no timer and no signal of its own. */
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

  async #serve(
    session: Session,
    header: FrameHeader,
    route: Route,
    request: unknown,
    body: Uint8Array,
  ): Promise<void> {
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
      if (method.isTransient) discard(body)
      if (!signal.aborted && header.kind === Kind.REQUEST) {
        frames.send({ kind: Kind.RESPONSE, id: header.id }, forWire(method.response, response))
      }
    }
    try {
      await quota.window.run(answer, signal, weightOf(method, header.bodyBytes))
    } catch (error) {
      if (hasCode(error, 'UNAUTHORIZED', 'INVALID_INPUT')) this.#reputation.noteRefusal(peer, route.kind)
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
