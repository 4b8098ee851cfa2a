import type { Connection, Stream } from '@libp2p/interface'
import type { Multiaddr } from '@multiformats/multiaddr'
import { equalBytes } from '../base/bytes.ts'
import { systemClock } from '../base/clock.ts'
import { ensure, HoldfastError } from '../base/errors.ts'
import { abortable, scoped, throwIfAborted } from '../base/signals.ts'
import { type Logger, Tasks } from '../base/tasks.ts'
import type { KeyPair } from '../crypto/keys.ts'
import { withoutPeerId } from './addresses.ts'
import { Call, type CallOptions, timeoutOf, waitingFor } from './call.ts'
import { Caller } from './caller.ts'
import { limitConnections } from './crowding.ts'
import { answerDialBacks, dialBack } from './dial-back.ts'
import { Dialer } from './dialer.ts'
import { forgetDeparted } from './forgetting.ts'
import { Gossip } from './gossip.ts'
import { Keepalive } from './keepalive.ts'
import { Line } from './line.ts'
import {
  type AnyMethod,
  type Handler,
  type Interceptor,
  type Method,
  passThrough,
  protocolId,
} from './method.ts'
import { type Node, type NodeOptions, startNode, staysLocal } from './node.ts'
import { keyOf, peerIdOf } from './peer-ids.ts'
import { probe, UploadGauge } from './probing.ts'
import { punch, Punching } from './punching.ts'
import { Reach } from './reach.ts'
import { Reputation } from './reputation.ts'
import { type Route, Server } from './server.ts'
import { Traffic } from './traffic.ts'
import type { Tuning } from './tuning.ts'

export interface NetworkOptions extends Tuning {
  keys: KeyPair
  networkId: Uint8Array
  listen: readonly Multiaddr[]
  bootstrap: readonly Multiaddr[]
  log: Logger
  interceptor?: Interceptor
  wrapTransport?: NodeOptions['wrapTransport']
}

const MAX_INBOUND_STREAMS = 4
const USUAL_MAX_CONNECTIONS = 300

/** A peer's one way to other peers, whom it names by their public keys. */
export class Network {
  readonly node: Node
  readonly self: Uint8Array
  readonly dialer: Dialer
  readonly line: Line
  readonly gossip: Gossip
  readonly reputation: Reputation
  readonly reach: Reach
  readonly maxConnections: number
  readonly traffic = new Traffic()
  readonly #interceptor: Interceptor
  readonly #tasks: Tasks
  readonly #server: Server
  readonly #routes = new Map<string, Map<string, Route>>()
  readonly #bootstrap: readonly Multiaddr[]
  readonly #keepalive: Keepalive
  readonly #caller: Caller
  readonly #gauge = new UploadGauge(
    (peer, padding) => this.call(peer, probe, padding),
    () => this.line.rttMs,
  )
  /** The requests in progress on each stream. */
  readonly #work = new WeakMap<Stream, { idle: boolean }>()

  private constructor(node: Node, reputation: Reputation, line: Line, options: NetworkOptions) {
    const { keys, networkId, listen, bootstrap, log, interceptor = passThrough } = options
    const isVital = (peer: Uint8Array): boolean => reputation.isVital(peer)
    const tasks = new Tasks(log)
    const counts = this.traffic.of('gossip')
    const dialer = new Dialer(node, tasks)
    const keepalive = new Keepalive({ node, line, tasks, redial: (peer) => dialer.redial(peer) })
    dialer.isInDoubt = (connection) => keepalive.linkOf(connection).doubt !== undefined
    this.node = node
    this.self = keys.publicKey
    this.dialer = dialer
    this.line = line
    this.gossip = new Gossip({
      pubsub: node.services.pubsub,
      line,
      networkId,
      interceptor,
      reputation,
      counts,
      tasks,
      log,
    })
    this.reputation = reputation
    this.reach = new Reach({
      node,
      listens: listen.length > 0,
      call: this.call.bind(this),
      isVital,
      tasks,
      log,
    })
    this.maxConnections = options.maxConnections ?? (staysLocal(options) ? Infinity : USUAL_MAX_CONNECTIONS)
    this.#interceptor = interceptor
    this.#bootstrap = bootstrap
    this.#tasks = tasks
    this.#server = new Server(tasks, line, reputation, log)
    this.#keepalive = keepalive
    this.#caller = new Caller({
      dialer,
      line,
      keepalive,
      traffic: this.traffic,
      tasks,
      onStream: (stream, asker) => this.#work.set(stream, asker),
    })

    forgetDeparted(node, tasks)
    if (this.maxConnections < Infinity) {
      const isNeeded = (peer: Uint8Array): boolean =>
        isVital(peer) || this.reach.relays.includes(peerIdOf(peer).toString())
      limitConnections(node, this.maxConnections, isNeeded, (stream) => this.#isBusy(stream))
    }
    node.addEventListener('connection:open', ({ detail }) => this.#preferToRelay(detail))
    reputation.bans.listen(({ peer, offence, bannedUntil }) => {
      const id = peerIdOf(peer)
      log.warn({ peer: id.toString(), offence, until: new Date(bannedUntil) }, 'banned a peer')
      // Not at once, since one of its frames may be being read.
      queueMicrotask(() =>
        node.getConnections(id).forEach((connection) => connection.abort(new Error('Banned'))),
      )
    })
  }

  static async start(options: NetworkOptions): Promise<Network> {
    const reputation = new Reputation(systemClock)
    const allowsPeer = (peer: Uint8Array): boolean =>
      !reputation.isBanned(peer) && (options.interceptor?.allowsPeer(peer) ?? true)
    let isRegistered: (peer: Uint8Array) => boolean = () => false
    const line = new Line()
    const node = await startNode({
      ...options,
      allowsPeer,
      isRegistered: (peer) => isRegistered(peer),
      onReceived: (name, bytes) => line.noteArrival(line.remote(name), 'onSockets', bytes),
    })
    const network = new Network(node, reputation, line, options)
    await network.serve(probe, () => null)
    isRegistered = (peer) => network.dialer.isListed(peer)
    if (!staysLocal(options)) await network.#traverse(options)
    return network
  }

  /** The peers that are connected now. */
  neighbours(): Uint8Array[] {
    // Not `getPeers()`, which parses every id anew: an idle peer calls this each second.
    const ids = new Map(
      this.node.getConnections().map(({ remotePeer }) => [remotePeer.toString(), remotePeer]),
    )
    return [...ids.values()].flatMap((peerId) => keyOf(peerId) ?? [])
  }

  /** Dials every bootstrap peer. Resolves to the first that answers, while the other dials go on. */
  async reachBootstrap(signal?: AbortSignal): Promise<Uint8Array> {
    const dials = this.#bootstrap.map((address) => this.dialer.connectTo(address, signal))
    return Promise.any(dials).catch((cause: unknown) => {
      throwIfAborted(signal)
      const message = `No peer answers at ${this.#bootstrap.map(withoutPeerId).join(', ')}; check the invite, and that its peers run`
      throw new HoldfastError('UNAVAILABLE', message, { cause })
    })
  }

  /** `admits` reserves the method for some peers, whom the load from others then never crowds out. */
  async serve<Request, Response>(
    method: Method<Request, Response>,
    handler: Handler<Request, Response>,
    admits?: (peer: Uint8Array) => boolean,
  ): Promise<void> {
    const { protocol } = method
    const counts = this.traffic.of(protocol)
    const routes = this.#routes.get(protocol) ?? new Map<string, Route>()
    routes.set(method.name, {
      method,
      kind: `${protocol}.${method.name}`,
      admits,
      handle: (request, exchange) =>
        this.#interceptor.incoming(method, request as Request, exchange, async (seen) =>
          handler(seen, exchange),
        ),
    })
    if (this.#routes.has(protocol)) return
    this.#routes.set(protocol, routes)
    const accept = (stream: Stream, connection: Connection): void => {
      const peer = keyOf(connection.remotePeer)
      if (peer === undefined) return stream.abort(new Error('Only Ed25519 peers are served'))
      const link = this.#keepalive.linkOf(connection)
      const parts = { stream, link, line: this.line, counts, stopping: this.#tasks.signal }
      this.#work.set(stream, this.#server.accept(parts, peer, protocol, routes))
    }
    await this.node.handle([protocolId(protocol, 2), protocolId(protocol, 1)], accept, {
      maxInboundStreams: MAX_INBOUND_STREAMS,
    })
  }

  /**
   * Throws the peer's coded refusal, or `UNAVAILABLE`, `TIMEOUT` or `ABORTED`. It times out only when the peer
   * is silent, however long the call waits for its turn on our line. A peer may call itself.
   */
  async call<Request, Response>(
    peer: Uint8Array,
    method: Method<Request, Response>,
    request: Request,
    options: CallOptions = {},
  ): Promise<Response> {
    const through = (signal: AbortSignal, send: (sent: Request) => Promise<unknown>): Promise<Response> =>
      this.#interceptor.outgoing(method, request, { peer, signal }, (sent) => send(sent) as Promise<Response>)
    if (equalBytes(peer, this.self)) {
      return scoped(
        [options.signal, this.#tasks.signal],
        (signal) => through(signal, async (sent) => abortable(this.#callSelf(method, sent, signal), signal)),
        { ms: timeoutOf(method, options), while: waitingFor(method) },
      )
    }
    const call = new Call(method, options, this.line, this.#tasks.signal)
    try {
      throwIfAborted(call.signal)
      return await through(call.signal, (sent) => this.#caller.ask(peer, call, sent))
    } finally {
      call.end()
    }
  }

  /** Bytes per second, by a brief probe of one of `peers` unless one was made lately. 0.1.0 peers give `undefined`. */
  uploadRate(peers: readonly Uint8Array[], signal?: AbortSignal): Promise<number | undefined> {
    return this.#gauge.rate(peers, signal)
  }

  /** Sends another peer a message that has no answer and may be lost. */
  notify<Request>(peer: Uint8Array, method: Method<Request, null>, request: Request): void {
    if (this.dialer.seemsDown(peer)) return
    this.#tasks.spawn(`sending ${method.name}`, (signal) =>
      this.#interceptor.outgoing(method, request, { peer, signal }, async (sent) => {
        await this.#caller.tell(peer, method, sent)
        return null
      }),
    )
  }

  async stop(): Promise<void> {
    const stopping = this.#tasks.stop()
    // A graceful close would wait for peers to read what is in flight.
    for (const connection of this.node.getConnections()) connection.abort(new Error('The peer is stopping'))
    await Promise.all([stopping, this.node.stop()])
  }

  /** What a peer needs beyond one machine. */
  async #traverse({ networkId, mdns }: NetworkOptions): Promise<void> {
    const { node, dialer, reach } = this
    const parts = { node, dialer, reach, call: this.call.bind(this), tasks: this.#tasks }
    const punching = new Punching(parts)
    await this.serve(dialBack, answerDialBacks(node))
    await this.serve(punch, (request, exchange) => punching.answer(request, exchange))
    if (mdns) (await import('./lan.ts')).meetOnLan(parts, networkId)
    reach.start()
  }

  #preferToRelay({ direct, remotePeer }: Connection): void {
    const peer = keyOf(remotePeer)
    if (!direct || peer === undefined || this.node.getConnections(remotePeer).every((open) => open.direct))
      return
    this.#caller.forget(peer)
  }

  #isBusy(stream: Stream): boolean {
    return this.#work.get(stream)?.idle === false || stream.protocol.includes('/circuit/relay/')
  }

  #callSelf(method: AnyMethod, request: unknown, signal: AbortSignal): Promise<unknown> {
    const route = this.#routes.get(method.protocol)?.get(method.name)
    ensure(route !== undefined, 'UNAVAILABLE', `This peer does not serve ${method.protocol}`)
    const answer = route.handle(request, { peer: this.self, signal })
    this.#tasks.spawn('serving itself', () => answer.catch(() => undefined))
    return answer
  }
}
