import type { Multiaddr } from '@multiformats/multiaddr'
import { Changes } from '../base/changes.ts'
import { Grouped } from '../base/grouped.ts'
import { shuffled } from '../base/lists.ts'
import { abortable, atMost, sleep } from '../base/signals.ts'
import type { Logger, Tasks } from '../base/tasks.ts'
import type { DialBackResult } from '../generated/requests.ts'
import { isPublic, isRelayed, parsedIfValid } from './addresses.ts'
import { dialBack, isPort, MAX_PORTS, splitAddress } from './dial-back.ts'
import type { Method } from './method.ts'
import type { Node } from './node.ts'
import { keyOf, peerIdOf } from './peer-ids.ts'
import type { Report } from './report.ts'
import type { Insides } from './traversal.ts'

/**
 * Whether others can dial a peer. One that is `local` lives on loopback, an `outbound` one listens
 * nowhere, and `unknown` means that no other peer has tried yet.
 */
export type Reachability = 'local' | 'outbound' | 'unknown' | 'direct' | 'relayed' | 'unreachable'

export type Call = <Request, Response>(
  peer: Uint8Array,
  method: Method<Request, Response>,
  request: Request,
  options: { signal: AbortSignal },
) => Promise<Response>

interface Parts {
  node: Node
  listens: boolean
  call: Call
  isVital: (peer: Uint8Array) => boolean
  tasks: Tasks
  log: Logger
}

const RELAY_PROTOCOL = '/libp2p/circuit/relay/0.2.0/hop'
const WITNESSES = 3
const RELAYS = { wanted: 2, tried: 6 }
const PAUSE_MS = { first: 1000, unsettled: 60_000, settled: 15 * 60_000 }
/** libp2p has no event for a port that UPnP has opened, or for an interface that has changed. */
const GLANCE_MS = 5000

/** Has other peers dial this one, and takes relays for as long as they cannot. */
export class Reach {
  /** The aids that are switched on, by name, each with the way to examine it. */
  readonly aids = new Map<string, (signal: AbortSignal) => Report | Promise<Report>>()
  readonly #parts: Parts
  readonly #insides: Insides | undefined
  readonly #checks = new Grouped<null>(() => this.#check())
  #isDialable: boolean | undefined
  #outside: Multiaddr[] = []

  constructor(parts: Parts) {
    this.#parts = parts
    this.#insides = parts.node.services.insides
    const { upnp } = parts.node.services
    if (upnp?.report !== undefined && parts.listens) this.aids.set('upnp', upnp.report.bind(upnp))
  }

  get state(): Reachability {
    if (!this.#parts.listens) return 'outbound'
    if (this.#insides === undefined) return 'local'
    if (this.#parts.node.getMultiaddrs().some(isRelayed)) return 'relayed'
    return this.#isDialable === undefined ? 'unknown' : this.#isDialable ? 'direct' : 'unreachable'
  }

  /** The addresses that it listens on or announces, whether or not it tells them to others. */
  get ownAddresses(): Multiaddr[] {
    const known = this.#insides?.addressManager.getAddressesWithMetadata()
    const all = known?.filter(({ type }) => type !== 'observed').map(({ multiaddr }) => multiaddr)
    return (all ?? this.#parts.node.getMultiaddrs()).filter((address) => !isRelayed(address))
  }

  /** The peers that relay for this one. */
  get relays(): string[] {
    const relayed = this.#parts.node.getMultiaddrs().filter(isRelayed)
    return [
      ...new Set(
        relayed.flatMap((address) => /\/p2p\/(\w+)\/p2p-circuit/.exec(address.toString())?.[1] ?? []),
      ),
    ]
  }

  start(): void {
    const { node, listens, tasks } = this.#parts
    if (this.#insides === undefined || !listens) return
    // libp2p keeps a public address secret until it is confirmed, but a founder has nobody to ask.
    for (const { multiaddr: address, type } of this.#insides.addressManager.getAddressesWithMetadata())
      if (type === 'transport') this.#insides.addressManager.confirmObservedAddr(address, { type })
    const news = new Changes()
    node.addEventListener('self:peer:update', () => news.announce())
    node.addEventListener('peer:identify', () => this.state === 'unknown' && news.announce())
    tasks.spawn('checking reachability', async (signal) => {
      for (let pause = PAUSE_MS.first; ;) {
        await sleep(PAUSE_MS.first, signal)
        const outlook = this.#outlook()
        await this.check(signal)
        const { state } = this
        const isSettled = state === 'direct' || state === 'relayed'
        pause = isSettled ? PAUSE_MS.first : Math.min(2 * pause, PAUSE_MS.unsettled)
        await atMost(isSettled ? PAUSE_MS.settled : pause, signal, async (limited) => {
          while (this.state === state && this.#outlook() === outlook)
            await atMost(GLANCE_MS, limited, (glance) => news.next(glance))
        })
      }
    })
  }

  /** Finds out now. */
  async check(signal: AbortSignal): Promise<void> {
    if (this.#parts.listens) await abortable(this.#checks.add(null), signal)
  }

  /** The start of a multiaddr, such as /ip4/192.0.2.1, if most witnesses see this peer come from it. */
  async outsideHost(signal: AbortSignal): Promise<string | undefined> {
    const hosts = (await this.#askWitnesses([], signal)).map(({ host }) => host)
    return hosts.find((host) => 2 * hosts.filter((other) => other === host).length > hosts.length)
  }

  /** What a check depends on: this peer's addresses, and whether it has witnesses, and on which side. */
  #outlook(): string {
    const [witness] = this.#neighbours()
    return [witness && isPublic(witness.address), ...this.ownAddresses].join()
  }

  async #askWitnesses(ports: string[], signal: AbortSignal): Promise<DialBackResult[]> {
    const asking = this.#neighbours()
      .slice(0, WITNESSES)
      .map(({ peer }) => this.#parts.call(peer, dialBack, { ports }, { signal }).catch(() => undefined))
    return (await Promise.all(asking)).filter((answer) => answer !== undefined)
  }

  async #check(): Promise<void> {
    const { tasks, log } = this.#parts
    if (this.#insides === undefined) return
    const before = this.state
    const all = this.ownAddresses.toReversed().map((address) => splitAddress(address).port)
    const ports = [...new Set(all.filter(isPort))].slice(0, MAX_PORTS)
    const answers = await this.#askWitnesses(ports, tasks.signal)
    if (answers.length > 0) this.#believe(this.#insides, ports, answers)
    if (this.#isDialable === true) await this.#dropRelays(this.#insides)
    if (this.state === 'unreachable') await this.#takeRelays(this.#insides)
    if (this.state !== before) log.info({ reachability: this.state }, 'reachability has changed')
  }

  /** An address counts if most of those who answered reached it: one may lie, or be on this side of the router. */
  #believe({ addressManager }: Insides, ports: string[], answers: DialBackResult[]): void {
    const reached = answers.map(({ host, reached }) =>
      ports.filter((port) => reached.includes(port)).map((port) => host + port),
    )
    const isMost = (count: number): boolean => 2 * count > answers.length
    const agreed = [...new Set(reached.flat())]
      .filter((address) => /^\/ip[46]\/[\da-f.:]+\/(tcp|udp)/.test(address))
      .filter((address) => isMost(reached.filter((some) => some.includes(address)).length))
    // libp2p lists a confirmed public address as a mapping of its own.
    const own = new Set(this.ownAddresses.map(String))
    for (const address of this.#outside) own.delete(address.toString())
    for (const address of this.#outside)
      if (!agreed.includes(address.toString())) addressManager.removeObservedAddr(address)
    this.#outside = agreed.filter((address) => !own.has(address)).flatMap(parsedIfValid)
    for (const address of this.#outside) addressManager.confirmObservedAddr(address, { type: 'observed' })
    this.#isDialable = isMost(reached.filter(({ length }) => length > 0).length)
  }

  async #takeRelays(insides: Insides): Promise<void> {
    await this.#dropRelays(insides)
    for (const { address } of (await this.#offeringRelay()).slice(0, RELAYS.tried)) {
      if (this.relays.length >= RELAYS.wanted || this.#parts.tasks.signal.aborted) return
      await insides.transportManager.listen([address.encapsulate('/p2p-circuit')]).catch((error: unknown) => {
        this.#parts.log.debug({ err: error }, 'a peer does not relay for this one')
      })
    }
  }

  /** libp2p never again tries a peer that was once asked for a relay and offered none. */
  async #offeringRelay(): Promise<{ address: Multiaddr }[]> {
    const offers = this.#neighbours().map(async (neighbour) => {
      const known = await this.#parts.node.peerStore.get(peerIdOf(neighbour.peer)).catch(() => undefined)
      const isHidden = known?.addresses.some(({ multiaddr }) => isRelayed(multiaddr))
      return known?.protocols.includes(RELAY_PROTOCOL) && !isHidden ? [neighbour] : []
    })
    return (await Promise.all(offers)).flat()
  }

  /** A listener whose relay has gone has no address left. */
  async #dropRelays({ transportManager }: Insides): Promise<void> {
    for (const listener of transportManager.getListeners())
      if (listener.getAddrs().every(isRelayed)) await listener.close()
  }

  /**
   * Those that this peer has dialled come first, since they can be reached; among them, the committee.
   * Those on this side of the router count only in a network that has no others.
   */
  #neighbours(): { peer: Uint8Array; address: Multiaddr }[] {
    const { node, isVital } = this.#parts
    const ranked = shuffled(node.getConnections())
      .flatMap(({ remotePeer, remoteAddr: address, direction, status }) => {
        const peer = keyOf(remotePeer)
        if (peer === undefined || status !== 'open' || isRelayed(address)) return []
        return {
          peer,
          address,
          id: remotePeer.toString(),
          rank: 2 * Number(direction === 'outbound') + Number(isVital(peer)),
        }
      })
      .sort((a, b) => b.rank - a.rank)
    const outside = ranked.filter(({ address }) => isPublic(address))
    const chosen = outside.length > 0 ? outside : ranked
    return chosen.filter(({ id }, at) => chosen.findIndex((other) => other.id === id) === at)
  }
}
