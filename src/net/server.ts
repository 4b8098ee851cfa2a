import { KiB, MiB, toHex } from '../base/bytes.ts'
import { decode } from '../base/codec.ts'
import { discard } from '../base/discard.ts'
import { ensure, hasCode, HoldfastError } from '../base/errors.ts'
import { Limiter } from '../base/limiter.ts'
import { RateLimit } from '../base/rate.ts'
import { abortable, abortError, onAbort, Scope, scoped } from '../base/signals.ts'
import type { Logger, Tasks } from '../base/tasks.ts'
import { FrameHeader, Refusal } from '../generated/requests.ts'
import { Channel, type ChannelParts, type Reception } from './channel.ts'
import type { Line } from './line.ts'
import { type AnyMethod, type Exchange, weightOf, WINDOW } from './method.ts'
import { type Body, forWire } from './parts.ts'
import type { Reputation } from './reputation.ts'
import { Unfinished } from './unfinished.ts'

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
  channel: Channel
  /** The ways to end what is in progress, by the id of its exchange. */
  running: Map<number, () => void>
}

const { Kind } = FrameHeader
const REQUESTS_PER_SECOND = 5000
/** A peer that is told `BUSY` more often than this is not listening, but flooding. */
const EXCESS_PER_SECOND = 5000
// Small bodies are exempt, so that votes still pass while bulk data is refused.
const SMALL_BODY_BYTES = 64 * KiB
const MAX_ARRIVING_BODIES = 128
/** An asker finishes one body before it begins the next, unless that is more urgent. */
const MAX_ARRIVING_PER_STREAM = 16
const MAX_UNSENT_BYTES = 256 * MiB
const MAX_SERVED_BYTES = 256 * MiB
const MAX_UNKNOWN_BODY_BYTES = 16 * MiB

/** The answering end of every inbound stream. */
export class Server {
  readonly #tasks: Tasks
  readonly #line: Line
  readonly #reputation: Reputation
  readonly #log: Logger
  readonly #quotas = new Map<string, Quota>()
  readonly #arriving = new Unfinished(MAX_ARRIVING_BODIES)
  readonly #unsent = new Unfinished(MAX_UNSENT_BYTES)
  #servedBytes = 0

  constructor(tasks: Tasks, line: Line, reputation: Reputation, log: Logger) {
    this.#reputation = reputation
    this.#tasks = tasks
    this.#line = line
    this.#log = log
  }

  /** Returns the window in which the peer's requests run. */
  accept(
    parts: ChannelParts,
    peer: Uint8Array,
    protocol: string,
    routes: ReadonlyMap<string, Route>,
  ): Limiter {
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
    const channel = new Channel(parts, (header) => this.#judge(session, header))
    channel.frames.onMalformed = () => this.#reputation.report(peer, 'malformed')
    const session: Session = { peer, name, routes, quota, channel, running: new Map() }
    onAbort(channel.signal, () => {
      if (--quota.streams === 0) this.#quotas.delete(quotaKey)
    })
    return quota.window
  }

  #judge(session: Session, header: FrameHeader): Reception | undefined {
    const { channel, running } = session
    const { kind, id, bodyBytes } = header
    if (kind === Kind.CANCEL) {
      ensure(bodyBytes === 0, 'INVALID_INPUT', 'a cancellation has no body')
      running.get(id)?.()
      channel.drop(id)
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

    const isCrowded = header.slicedBytes > 0 && channel.arriving >= MAX_ARRIVING_PER_STREAM
    const isLarge = bodyBytes > SMALL_BODY_BYTES && route?.admits === undefined
    const isFull = isCrowded || (isLarge && this.#servedBytes >= MAX_SERVED_BYTES)
    const refusal = this.#refusalOf(session, route, isFull)
    if (refusal !== undefined) this.#refuse(session, header, refusal)
    if (refusal !== undefined || route === undefined) return undefined

    const arrived = isLarge || header.slicedBytes > 0 ? this.#expect(session, id, Number(isLarge)) : undefined
    const read = (body: Uint8Array): void => {
      const request = decode(route.method.request, body, 'request')
      const counted = isLarge ? bodyBytes : 0
      const freeBody = (): number => (this.#servedBytes -= counted)
      arrived?.()
      this.#servedBytes += counted
      this.#tasks.spawn('serving', () =>
        (kind === Kind.NOTICE && route.admits !== undefined
          ? this.#hear(session, header, route, request)
          : this.#serve(session, header, route, request, body)
        ).finally(freeBody),
      )
    }
    return { read }
  }

  /** Counts a body as arriving, until it is cancelled or the function that this returns is called. */
  #expect({ channel, running }: Session, id: number, cost: number): () => void {
    const finish = this.#arriving.add(channel, cost)
    const end = (): void => {
      finish()
      if (running.get(id) === end) running.delete(id)
    }
    running.set(id, end)
    return end
  }

  #refusalOf(
    { quota, peer, name }: Session,
    route: Route | undefined,
    isFull: boolean,
  ): HoldfastError | undefined {
    const isTooFast = !quota.rate.tryTake()
    if (isTooFast && !quota.excess.tryTake()) this.#reputation.report(peer, 'flood')
    // Reserved methods carry consensus, which no sanction may slow.
    const isThrottled = route !== undefined && !route.admits && !this.#reputation.admits(name, route.kind)
    if (isTooFast || isThrottled || isFull) {
      return new HoldfastError('BUSY', 'The peer is overloaded; try again shortly')
    }
    if (route === undefined) return new HoldfastError('INVALID_INPUT', 'The peer knows no such method')
    return route.admits?.(peer) === false
      ? new HoldfastError('UNAUTHORIZED', 'This peer may not ask that')
      : undefined
  }

  /** Votes are many, so the notice of a reserved method gets no timer and no signal of its own. */
  #hear(
    { channel: { signal }, peer, quota }: Session,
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
    const { channel, peer, running, quota } = session
    const { method } = route
    const scope = new Scope([this.#tasks.signal, channel.signal])
    const { signal } = scope
    const cancel = (): void => scope.close()
    running.set(header.id, cancel)
    const ms = Math.min(header.timeoutMs || Infinity, method.timeoutMs)
    const handle = (working: AbortSignal): Promise<unknown> =>
      route.handle(request, { peer, signal: working }).catch((error: unknown) => {
        throw working.aborted ? abortError(working) : error
      })
    const answer = async (): Promise<void> => {
      // An asker that leaves its answers unread gets no more of them.
      await channel.frames.drained(signal)
      const response = await scoped([signal], handle, { ms, while: `serving ${method.name}` })
      if (method.isTransient) discard(body)
      if (!signal.aborted && header.kind === Kind.REQUEST)
        await this.#respond(channel, header, method, forWire(method.response, response), signal)
    }
    try {
      await quota.window.run(answer, signal, weightOf(method, header.bodyBytes))
    } catch (error) {
      if (hasCode(error, 'UNAUTHORIZED', 'INVALID_INPUT')) this.#reputation.noteRefusal(peer, route.kind)
      this.#refuse(session, header, signal.aborted ? abortError(signal) : this.#explain(method, error))
    } finally {
      if (running.get(header.id) === cancel) running.delete(header.id)
      scope.close()
    }
  }

  /** A long response keeps its place in its asker's window until it has all been taken. */
  async #respond(
    channel: Channel,
    { id, allowedBytes }: FrameHeader,
    { priority = 'prompt' }: AnyMethod,
    body: Body,
    signal: AbortSignal,
  ): Promise<void> {
    const header = { kind: Kind.RESPONSE, id }
    if (!channel.canSlice || body.length <= Math.min(allowedBytes, this.#line.upload.unslicedBytes)) {
      channel.frames.send(header, body)
      return
    }
    const finish = this.#unsent.add(channel, body.length)
    const rank = { priority, since: performance.now() }
    const taken = new Promise<void>((resolve) => channel.sendSliced(header, body, rank, resolve))
    await abortable(taken, signal).finally(finish)
  }

  /** The text of an unexpected error may name local paths, so it stays in our log. */
  #explain(method: AnyMethod, error: unknown): HoldfastError {
    if (error instanceof HoldfastError && error.code !== 'INTERNAL') return error
    this.#log.error({ err: error }, `serving ${method.protocol}.${method.name} failed`)
    return new HoldfastError('INTERNAL', 'The peer failed to serve the request')
  }

  #refuse(
    { channel }: Session,
    { kind, id, slicedBytes }: FrameHeader,
    { code, message }: HoldfastError,
  ): void {
    // The sender of a sliced notice must learn that it may stop.
    if (kind !== Kind.REQUEST && slicedBytes === 0) return
    // Our own stopping must not read as the asker's cancellation.
    const refusal = { code: code === 'ABORTED' ? 'UNAVAILABLE' : code, message: message.slice(0, 1000) }
    channel.frames.send({ kind: Kind.ERROR, id }, Refusal.encode(refusal))
  }
}
