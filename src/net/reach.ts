import { multiaddr, type Multiaddr } from '@multiformats/multiaddr'
import { Changes } from '../base/changes.ts'
import { Grouped } from '../base/grouped.ts'
import { shuffled } from '../base/lists.ts'
import { abortable, atMost, sleep } from '../base/signals.ts'
import type { Logger, Tasks } from '../base/tasks.ts'
import type { DialBackResult } from '../generated/requests.ts'
import { isRelayed } from './addresses.ts'
import { dialBack, isPort, MAX_PORTS, splitAddress } from './dial-back.ts'
import type { Method } from './method.ts'
import type { Node } from './node.ts'
import { keyOf, peerIdOf } from './peer-ids.ts'
import type { AddressControl } from './traversal.ts'

/**
 * Whether others can dial a peer. One that is `local` lives on loopback, an `outbound` one listens
 * nowhere, and `unknown` means that no other peer has tried yet.
 */
export type Reachability = 'local' | 'outbound' | 'unknown' | 'direct' | 'relayed' | 'unreachable'

interface Parts {
  node: Node
  listens: boolean
  call: <Request, Response>(
    peer: Uint8Array,
    method: Method<Request, Response>,
    request: Request,
  ) => Promise<Response>
  isVital: (peer: Uint8Array) => boolean
  tasks: Tasks
  log: Logger
}

const RELAY_PROTOCOL = '/libp2p/circuit/relay/0.2.0/hop'
const WITNESSES = 3
const RELAYS = { wanted: 2, tried: 6 }
const PAUSE_MS = { first: 1000, unsettled: 60_000, settled: 15 * 60_000 }

/** Has other peers dial this one, and takes relays for as long as they cannot. */
export class Reach {
  readonly #parts: Parts
  readonly #control: AddressControl | undefined
  readonly #checks = new Grouped<null>(() => this.#check())
  #isDialable: boolean | undefined
  #outside: Multiaddr[] = []

  constructor(parts: Parts) {
    this.#parts = parts
    this.#control = parts.node.services.addressControl
  }

  get state(): Reachability {
    if (!this.#parts.listens) return 'outbound'
    if (this.#control === undefined) return 'local'
    if (this.#parts.node.getMultiaddrs().some(isRelayed)) return 'relayed'
    return this.#isDialable === undefined ? 'unknown' : this.#isDialable ? 'direct' : 'unreachable'
  }

  /** The addresses that it listens on or announces, whether or not it tells them to others. */
  get ownAddresses(): Multiaddr[] {
    const known = this.#control?.addressManager.getAddressesWithMetadata()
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
    if (this.#control === undefined || !listens) return
    // libp2p keeps a public address secret until it is confirmed, but a founder has nobody to ask.
    for (const { multiaddr: address, type } of this.#control.addressManager.getAddressesWithMetadata())
      if (type === 'transport') this.#control.addressManager.confirmObservedAddr(address, { type })
    const news = new Changes()
    node.addEventListener('self:peer:update', () => news.announce())
    node.addEventListener('peer:identify', () => this.state === 'unknown' && news.announce())
    tasks.spawn('checking reachability', async (signal) => {
      for (let pause = PAUSE_MS.first; ;) {
        await sleep(PAUSE_MS.first, signal)
        await this.check(signal)
        const { state } = this
        const isSettled = state === 'direct' || state === 'relayed'
        pause = isSettled ? PAUSE_MS.first : Math.min(2 * pause, PAUSE_MS.unsettled)
        await atMost(isSettled ? PAUSE_MS.settled : pause, signal, (limited) =>
          isSettled ? news.until(() => this.state !== state, limited) : news.next(limited),
        )
      }
    })
  }

  /** Finds out now. */
  async check(signal: AbortSignal): Promise<void> {
    if (this.#parts.listens) await abortable(this.#checks.add(null), signal)
  }

  async #check(): Promise<void> {
    const { call, log } = this.#parts
    if (this.#control === undefined) return
    const before = this.state
    const all = this.ownAddresses.toReversed().map((address) => splitAddress(address).port)
    const ports = [...new Set(all.filter(isPort))].slice(0, MAX_PORTS)
    const asking = this.#neighbours()
      .slice(0, WITNESSES)
      .map(({ peer }) => call(peer, dialBack, { ports }).catch(() => undefined))
    const answers = (await Promise.all(asking)).filter((answer) => answer !== undefined)
    if (answers.length > 0) this.#believe(this.#control, ports, answers)
    if (this.#isDialable === true) await this.#dropRelays(this.#control)
    if (this.state === 'unreachable') await this.#takeRelays(this.#control)
    if (this.state !== before) log.info({ reachability: this.state }, 'reachability has changed')
  }

  /** An address counts if most of those who answered reached it: one may lie, or be on this side of the router. */
  #believe({ addressManager }: AddressControl, ports: string[], answers: DialBackResult[]): void {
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

  async #takeRelays(control: AddressControl): Promise<void> {
    await this.#dropRelays(control)
    for (const { address } of (await this.#offeringRelay()).slice(0, RELAYS.tried)) {
      if (this.relays.length >= RELAYS.wanted || this.#parts.tasks.signal.aborted) return
      await control.transportManager.listen([address.encapsulate('/p2p-circuit')]).catch((error: unknown) => {
        this.#parts.log.debug({ err: error }, 'a peer does not relay for this one')
      })
    }
  }

  /** libp2p never again tries a peer that was once asked for a relay and offered none. */
  async #offeringRelay(): Promise<{ address: Multiaddr }[]> {
    const offers = this.#neighbours().map(async (neighbour) => {
      const known = await this.#parts.node.peerStore.get(peerIdOf(neighbour.peer)).catch(() => undefined)
      return known?.protocols.includes(RELAY_PROTOCOL) ? [neighbour] : []
    })
    return (await Promise.all(offers)).flat()
  }

  /** A listener whose relay has gone has no address left. */
  async #dropRelays({ transportManager }: AddressControl): Promise<void> {
    for (const listener of transportManager.getListeners())
      if (listener.getAddrs().every(isRelayed)) await listener.close()
  }

  /** Those that this peer has dialled come first, since they can be reached; among them, the committee. */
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
    return ranked.filter(({ id }, at) => ranked.findIndex((other) => other.id === id) === at)
  }
}

function parsedIfValid(address: string): Multiaddr[] {
  try {
    return [multiaddr(address)]
  } catch {
    return []
  }
}
