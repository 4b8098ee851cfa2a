import type { Connection, PeerId } from '@libp2p/interface'
import type { Multiaddr } from '@multiformats/multiaddr'
import { toHex } from '../base/bytes.ts'
import { ensure, HoldfastError, toError } from '../base/errors.ts'
import { abortable, scoped } from '../base/signals.ts'
import type { Tasks } from '../base/tasks.ts'
import { isRelayed, withoutPeerId } from './addresses.ts'
import type { Node } from './node.ts'
import { keyOf, parsePeerId, peerIdOf } from './peer-ids.ts'

const DIAL_DEADLINE = { ms: 30_000, while: 'dialling a peer' }
const LOOKUP_DEADLINE = { ms: 10_000, while: 'looking for a peer in the DHT' }
const LOOKUP_PAUSE_MS = 30_000
const FAILURE_MEMORY_MS = 2000
const MAX_REMEMBERED_FAILURES = 4096

/** Turns a public key into a connection. */
export class Dialer {
  /** Addresses known from elsewhere than libp2p, such as the ledger's registry. */
  listedAddresses: (peer: Uint8Array) => Multiaddr[] = () => []
  /** Whether the registry has the peer, with or without addresses. */
  isListed: (peer: Uint8Array) => boolean = () => false
  /** Whether a connection has been asked for a sign of life, and has yet to give one. */
  isInDoubt: (connection: Connection) => boolean = () => false
  readonly #node: Node
  readonly #tasks: Tasks
  readonly #dials = new Map<string, Promise<Connection>>()
  readonly #failures = new Map<string, { at: number; lookedUpAt: number }>()
  #lastListedLookupAt = performance.now()

  constructor(node: Node, tasks: Tasks) {
    this.#node = node
    this.#tasks = tasks
    node.addEventListener('peer:connect', ({ detail }) => {
      const key = keyOf(detail)
      if (key !== undefined) this.#failures.delete(toHex(key))
    })
  }

  /** Whether a dial failed a moment ago. It is a hint: the peer may be back. */
  seemsDown(peer: Uint8Array): boolean {
    return performance.now() - (this.#failures.get(toHex(peer))?.at ?? -Infinity) < FAILURE_MEMORY_MS
  }

  connect(peer: Uint8Array, signal?: AbortSignal): Promise<Connection> {
    const best = this.#bestConnection(peer)
    if (best !== undefined) return abortable(Promise.resolve(best), signal)
    const name = toHex(peer)
    let dial = this.#dials.get(name)
    if (dial === undefined) {
      dial = this.#dial(peer).finally(() => this.#dials.delete(name))
      this.#dials.set(name, dial)
    }
    return abortable(dial, signal)
  }

  /** Connects to the peer whose id ends `address`, and returns its key. */
  async connectTo(address: Multiaddr, signal?: AbortSignal): Promise<Uint8Array> {
    const peer = parsePeerId(address.getComponents().at(-1)?.value ?? '')
    await this.#node.peerStore.merge(peerIdOf(peer), { multiaddrs: [address] })
    await this.connect(peer, signal)
    return peer
  }

  isDirect(peer: Uint8Array): boolean {
    return this.#node.getConnections(peerIdOf(peer)).some(({ direct, status }) => direct && status === 'open')
  }

  /** Dials these addresses even if a relay connects the two already. */
  async connectDirectly(
    peer: Uint8Array,
    addresses: readonly Multiaddr[],
    signal: AbortSignal,
  ): Promise<void> {
    if (addresses.length === 0 || this.isDirect(peer)) return
    const targets = addresses.map((address) =>
      withoutPeerId(address).encapsulate(`/p2p/${peerIdOf(peer).toString()}`),
    )
    const dial = (limited: AbortSignal): Promise<unknown> =>
      this.#node.dial(targets, { force: true, signal: limited })
    await scoped([signal], dial, DIAL_DEADLINE).catch((cause: unknown) => {
      throw unreachable(peerIdOf(peer), cause)
    })
  }

  /** Opens a new connection, whatever others there are. */
  redial(peer: Uint8Array): Promise<Connection> {
    return this.#dial(peer, true)
  }

  /** One that is known to live, then a direct one, then the newest. */
  #bestConnection(peer: Uint8Array): Connection | undefined {
    const worthOf = (connection: Connection): number =>
      (this.isInDoubt(connection) ? 0 : 2) + Number(connection.direct)
    return this.#node
      .getConnections(peerIdOf(peer))
      .filter(({ status }) => status === 'open')
      .sort((a, b) => worthOf(b) - worthOf(a) || b.timeline.open - a.timeline.open)[0]
  }

  async #dial(peer: Uint8Array, force = false): Promise<Connection> {
    const peerId = peerIdOf(peer)
    try {
      // libp2p forgets addresses after an hour, so they are offered again for each dial.
      const multiaddrs = this.listedAddresses(peer)
      if (multiaddrs.length > 0) await this.#node.peerStore.merge(peerId, { multiaddrs })
      else if (this.isListed(peer)) await this.#ensureSeen(peerId)
      // Whatever else was once known of a peer that now lists relays would only make the dial wait.
      const isBehindRelays =
        multiaddrs.length > 0 && multiaddrs.every(isRelayed) && !this.#failures.has(toHex(peer))
      const target = isBehindRelays
        ? multiaddrs.map((address) => address.encapsulate(`/p2p/${peerId.toString()}`))
        : peerId
      return await scoped(
        [this.#tasks.signal],
        (signal) => this.#node.dial(target, { signal, force }),
        DIAL_DEADLINE,
      )
    } catch (cause) {
      this.#noteFailure(toHex(peer), peerId, this.isListed(peer))
      throw unreachable(peerId, cause)
    }
  }

  /** A founder that has yet to start has no address anywhere, and libp2p would walk the DHT for each dial. */
  async #ensureSeen(peerId: PeerId): Promise<void> {
    const seen = await this.#node.peerStore.get(peerId).catch(() => undefined)
    ensure(seen !== undefined && seen.addresses.length > 0, 'UNAVAILABLE', 'it has published no address yet')
  }

  #noteFailure(name: string, peerId: PeerId, isListed: boolean): void {
    if (this.#failures.size >= MAX_REMEMBERED_FAILURES) this.#failures.clear()
    const failure = { lookedUpAt: -Infinity, ...this.#failures.get(name), at: performance.now() }
    this.#failures.set(name, failure)
    if (failure.at - failure.lookedUpAt < LOOKUP_PAUSE_MS) return
    // A registered peer that moves tells the ledger, so a wave of departures need not flood the DHT.
    if (isListed && failure.at - this.#lastListedLookupAt < LOOKUP_PAUSE_MS) return
    if (isListed) this.#lastListedLookupAt = failure.at
    // The peer may have moved. Nobody waits for the lookup: a later dial uses what it finds.
    failure.lookedUpAt = failure.at
    this.#tasks.spawn('DHT lookup', async (stopping) => {
      await scoped(
        [stopping],
        (signal) =>
          this.#node.peerRouting.findPeer(peerId, { signal, useCache: false }).catch(() => undefined),
        LOOKUP_DEADLINE,
      )
    })
  }
}

function unreachable(peerId: PeerId, cause: unknown): HoldfastError {
  const message = `Cannot reach ${peerId.toString()}: ${toError(cause).message}`
  return new HoldfastError('UNAVAILABLE', message, { cause })
}
