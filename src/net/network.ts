import type { Connection, Stream } from '@libp2p/interface'
import type { Multiaddr } from '@multiformats/multiaddr'
import { equalBytes, toHex } from '../base/bytes.ts'
import { systemClock } from '../base/clock.ts'
import { ensure, HoldfastError, toError } from '../base/errors.ts'
import { abortable, onAbort, scoped, throwIfAborted } from '../base/signals.ts'
import { type Logger, Tasks } from '../base/tasks.ts'
import type { KeyPair } from '../crypto/keys.ts'
import { withoutPeerId } from './addresses.ts'
import { Asker } from './asker.ts'
import { limitConnections } from './crowding.ts'
import { answerDialBacks, dialBack } from './dial-back.ts'
import { Dialer } from './dialer.ts'
import { forgetDeparted } from './forgetting.ts'
import { Gossip } from './gossip.ts'
import {
  type AnyMethod,
  type Handler,
  type Interceptor,
  type Method,
  passThrough,
  protocolId,
} from './method.ts'
import { type Node, type NodeOptions, startNode, staysLocal } from './node.ts'
import { type Body, forWire } from './parts.ts'
import { keyOf, peerIdOf } from './peer-ids.ts'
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

export interface CallOptions {
  signal?: AbortSignal
  /** Shortens the method's own deadline. */
  timeoutMs?: number
}

const OPEN_DEADLINE = { ms: 15_000, while: 'opening a stream' }
const MAX_INBOUND_STREAMS = 4
const USUAL_MAX_CONNECTIONS = 300

/** A peer's one way to other peers, whom it names by their public keys. */
export class Network {
  readonly node: Node
  readonly self: Uint8Array
  readonly dialer: Dialer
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
  readonly #askers = new Map<string, Promise<Asker>>()
  /** The requests in progress on each stream. */
  readonly #work = new WeakMap<Stream, { idle: boolean }>()

  private constructor(node: Node, reputation: Reputation, options: NetworkOptions) {
    const { keys, networkId, listen, bootstrap, log, interceptor = passThrough } = options
    const isVital = (peer: Uint8Array): boolean => reputation.isVital(peer)
    const tasks = new Tasks(log)
    const counts = this.traffic.of('gossip')
    this.node = node
    this.self = keys.publicKey
    this.dialer = new Dialer(node, tasks)
    this.gossip = new Gossip({
      pubsub: node.services.pubsub,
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
    this.#server = new Server(tasks, this.traffic, reputation, log)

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
    const node = await startNode({ ...options, allowsPeer, isRegistered: (peer) => isRegistered(peer) })
    const network = new Network(node, reputation, options)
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
    this.traffic.of(protocol)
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
    await this.node.handle(
      protocolId(protocol),
      (stream, { remotePeer }) => {
        const peer = keyOf(remotePeer)
        if (peer === undefined) stream.abort(new Error('Only Ed25519 peers are served'))
        else this.#work.set(stream, this.#server.accept(stream, peer, protocol, routes))
      },
      { maxInboundStreams: MAX_INBOUND_STREAMS },
    )
  }

  /** Throws the peer's coded refusal, or `UNAVAILABLE`, `TIMEOUT` or `ABORTED`. A peer may call itself. */
  call<Request, Response>(
    peer: Uint8Array,
    method: Method<Request, Response>,
    request: Request,
    options: CallOptions = {},
  ): Promise<Response> {
    const ms = Math.ceil(Math.min(options.timeoutMs ?? Infinity, method.timeoutMs))
    const exchange = async (sent: Request, signal: AbortSignal): Promise<Response> => {
      if (equalBytes(peer, this.self))
        return (await abortable(this.#callSelf(method, sent, signal), signal)) as Response
      const asker = await abortable(this.#askerFor(peer, method.protocol), signal)
      return asker.ask(method, encodeRequest(method, sent), ms, signal)
    }
    return scoped(
      [options.signal, this.#tasks.signal],
      (signal) =>
        this.#interceptor.outgoing(method, request, { peer, signal }, (sent) => exchange(sent, signal)),
      { ms, while: `waiting for a peer to answer ${method.protocol}.${method.name}` },
    )
  }

  /** Sends another peer a message that has no answer and may be lost. */
  notify<Request>(peer: Uint8Array, method: Method<Request, null>, request: Request): void {
    if (this.dialer.seemsDown(peer)) return
    this.#tasks.spawn(`sending ${method.name}`, (signal) =>
      this.#interceptor.outgoing(method, request, { peer, signal }, async (sent) => {
        const asker = await this.#askerFor(peer, method.protocol)
        asker.tell(method, encodeRequest(method, sent))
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

  /** Later requests open their streams anew, while those under way end where they are. */
  #preferToRelay({ direct, remotePeer }: Connection): void {
    const peer = keyOf(remotePeer)
    if (!direct || peer === undefined || this.node.getConnections(remotePeer).every((open) => open.direct))
      return
    for (const key of this.#askers.keys()) if (key.endsWith(toHex(peer))) this.#askers.delete(key)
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

  #askerFor(peer: Uint8Array, protocol: string): Promise<Asker> {
    const key = `${protocol}/${toHex(peer)}`
    let asker = this.#askers.get(key)
    if (asker === undefined) {
      const forget = (): void => {
        if (this.#askers.get(key) === asker) this.#askers.delete(key)
      }
      asker = scoped([this.#tasks.signal], (signal) => this.#openAsker(peer, protocol, signal), OPEN_DEADLINE)
      asker.then(({ frames }) => onAbort(frames.signal, forget), forget)
      this.#askers.set(key, asker)
    }
    return asker
  }

  async #openAsker(peer: Uint8Array, protocol: string, signal: AbortSignal): Promise<Asker> {
    const connection = await this.dialer.connect(peer, signal)
    try {
      const stream = await connection.newStream(protocolId(protocol), { signal })
      const asker = new Asker(stream, this.traffic.of(protocol), this.#tasks.signal)
      this.#work.set(stream, asker)
      return asker
    } catch (cause) {
      const message = `The peer does not serve ${protocol}: ${toError(cause).message}`
      throw new HoldfastError('UNAVAILABLE', message, { cause })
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
