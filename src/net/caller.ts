import type { Connection, Stream } from '@libp2p/interface'
import { toHex } from '../base/bytes.ts'
import { ensure, HoldfastError, toError } from '../base/errors.ts'
import { abortable, onAbort, scoped, throwIfAborted } from '../base/signals.ts'
import type { Tasks } from '../base/tasks.ts'
import { Asker } from './asker.ts'
import type { Call } from './call.ts'
import type { Dialer } from './dialer.ts'
import { LostPeerError } from './frames.ts'
import type { Keepalive } from './keepalive.ts'
import type { Line } from './line.ts'
import { type AnyMethod, protocolId } from './method.ts'
import { type Body, forWire } from './parts.ts'
import type { Traffic } from './traffic.ts'

const OPEN_MS = 30_000
/** A dial, its handshake and a new stream take about this many, and twice as long on a full line. */
const ROUND_TRIPS_TO_CONNECT = 16

export interface CallerParts {
  dialer: Dialer
  line: Line
  keepalive: Keepalive
  traffic: Traffic
  tasks: Tasks
  onStream(stream: Stream, asker: Asker): void
}

/** Keeps a stream for each peer and protocol, and carries calls over the loss of one. */
export class Caller {
  readonly #parts: CallerParts
  readonly #askers = new Map<string, Promise<Asker>>()

  constructor(parts: CallerParts) {
    this.#parts = parts
  }

  /** While the line is held, a request is sent again after each outage, and once after a lost stream. */
  async ask(peer: Uint8Array, call: Call, request: unknown): Promise<unknown> {
    const { line } = this.#parts
    const body = encodeRequest(call.method, request)
    for (let isFirstLoss = true; ;) {
      const triedAt = performance.now()
      let asker: Asker | undefined
      try {
        call.startClock((times) => (times === 0 ? ROUND_TRIPS_TO_CONNECT * line.rttMs + line.delayMs : 0))
        asker = await abortable(this.#askerFor(peer, call.method.protocol), call.signal)
        this.#parts.keepalive.watch(asker.channel.link)
        return await asker.ask(call, body)
      } catch (error) {
        throwIfAborted(call.signal)
        const isLoss = error instanceof LostPeerError
        if (!line.isHeld || (asker !== undefined && !isLoss)) throw error
        call.stopClock()
        if (await line.wasCutSince(triedAt, call.signal)) continue
        if (!isLoss || !isFirstLoss) throw error
        isFirstLoss = false
      }
    }
  }

  async tell(peer: Uint8Array, method: AnyMethod, request: unknown): Promise<void> {
    const asker = await this.#askerFor(peer, method.protocol)
    asker.tell(method, encodeRequest(method, request))
    this.#parts.keepalive.watch(asker.channel.link)
  }

  /** Later requests open their streams anew, while those under way end where they are. */
  forget(peer: Uint8Array): void {
    for (const key of this.#askers.keys()) if (key.endsWith(toHex(peer))) this.#askers.delete(key)
  }

  #askerFor(peer: Uint8Array, protocol: string): Promise<Asker> {
    const key = `${protocol}/${toHex(peer)}`
    let asker = this.#askers.get(key)
    if (asker === undefined) {
      const forget = (): void => {
        if (this.#askers.get(key) === asker) this.#askers.delete(key)
      }
      const { dialer, tasks } = this.#parts
      asker = dialer.connect(peer, tasks.signal).then((connection) => this.#open(connection, protocol))
      asker.then(({ channel }) => onAbort(channel.signal, forget), forget)
      this.#askers.set(key, asker)
    }
    return asker
  }

  async #open(connection: Connection, protocol: string): Promise<Asker> {
    const { line, keepalive, traffic, tasks } = this.#parts
    const link = keepalive.linkOf(connection)
    const versions = [protocolId(protocol, 2), protocolId(protocol, 1)]
    const deadline = { ms: OPEN_MS, while: 'opening a stream', timer: line.after }
    const startedAt = performance.now()
    link.calls++
    keepalive.watch(link)
    try {
      const stream = await scoped(
        [tasks.signal],
        (signal) => connection.newStream(versions, { signal }),
        deadline,
      )
      link.noteHeard()
      line.noteHeard()
      line.noteRoundTrip(performance.now() - startedAt)
      const asker = new Asker({ stream, link, line, counts: traffic.of(protocol), stopping: tasks.signal })
      this.#parts.onStream(stream, asker)
      return asker
    } catch (cause) {
      if (connection.status !== 'open') throw new LostPeerError('the connection closed')
      const message = `The peer does not serve ${protocol}: ${toError(cause).message}`
      throw new HoldfastError('UNAVAILABLE', message, { cause })
    } finally {
      link.calls--
    }
  }
}

function encodeRequest(method: AnyMethod, request: unknown): Body {
  const body = forWire(method.request, request)
  const limit = method.maxRequestBytes
  ensure(
    body.length <= limit,
    'TOO_LARGE',
    `A ${method.name} request has ${body.length} bytes; the limit is ${limit}`,
  )
  return body
}
