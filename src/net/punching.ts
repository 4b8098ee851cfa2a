// DCUtR's idea, on our request layer. libp2p's own service cannot get through a router: it offers the
// listening port, from which neither TCP nor QUIC dials. Here both ends dial each other from fresh ports.
import { once } from 'node:events'
import { type AddressInfo, createServer } from 'node:net'
import type { PeerId, Upgrader } from '@libp2p/interface'
import type { Multiaddr } from '@multiformats/multiaddr'
import { ensure, present } from '../base/errors.ts'
import { Limiter } from '../base/limiter.ts'
import { RateLimit } from '../base/rate.ts'
import { atMost, onAbort, scoped, sleep } from '../base/signals.ts'
import type { Tasks } from '../base/tasks.ts'
import { Punch } from '../generated/requests.ts'
import { isPublic, isRelayed, parsedIfValid } from './addresses.ts'
import type { Dialer } from './dialer.ts'
import { defineMethod, type Exchange } from './method.ts'
import type { Node } from './node.ts'
import { keyOf, peerIdOf } from './peer-ids.ts'
import type { Call, Reach } from './reach.ts'
import { EXCHANGE_MS, handshakeMs, LONGEST_HANDSHAKE_MS } from './timers.ts'

export const punch = defineMethod('reach', 'punch', Punch, Punch, { timeoutMs: EXCHANGE_MS })

const PING_DEADLINE = { ms: EXCHANGE_MS, while: 'timing a relay' }
const LATE_MS = 100
const MAX_WAIT_MS = 5000
const SERVED = { perSecond: 2, atOnce: 16 }
const BEGUN = { atOnce: 8, waiting: 256 }
const LOWEST_PORT = 1024

interface Parts {
  node: Node
  dialer: Dialer
  reach: Reach
  call: Call
  tasks: Tasks
}

/** One end's dial: from which port, whether it leads the handshake, and for how long. */
interface Attempt {
  port: number
  leads: boolean
  ms: number
}

/** Puts a direct connection beside each one that comes in through a relay, if the routers allow it. */
export class Punching {
  readonly #parts: Parts
  readonly #served = new RateLimit(SERVED.perSecond, SERVED.atOnce)
  readonly #begun = new Limiter(BEGUN.atOnce, BEGUN.waiting)

  constructor(parts: Parts) {
    this.#parts = parts
    const seen = new WeakSet()
    parts.node.addEventListener('peer:identify', ({ detail: { connection, listenAddrs } }) => {
      const peer = keyOf(connection.remotePeer)
      if (peer === undefined || connection.direct || connection.direction !== 'inbound') return
      if (seen.has(connection)) return
      seen.add(connection)
      parts.tasks.spawn('getting round a relay', (signal) =>
        this.#begun.run(() => this.#bypass(peer, listenAddrs, signal), signal),
      )
    })
  }

  async answer(theirs: Punch, { peer, signal }: Exchange): Promise<Punch> {
    const target = targetOf(theirs)
    ensure(!this.#parts.dialer.isDirect(peer), 'UNAVAILABLE', 'There is a direct connection already')
    ensure(this.#served.tryTake(), 'BUSY', 'Too many peers want a hole punched; try again shortly')
    const { address, port } = await this.#offer(signal)
    this.#parts.tasks.spawn('punching a hole', async (stopping) => {
      await sleep(Math.min(theirs.waitMs, MAX_WAIT_MS), stopping)
      await this.#dial(peerIdOf(peer), target, { port, leads: false, ms: LONGEST_HANDSHAKE_MS }).catch(
        () => undefined,
      )
    })
    return { address, waitMs: 0 }
  }

  async #bypass(peer: Uint8Array, itsAddresses: Multiaddr[], signal: AbortSignal): Promise<void> {
    const { node, dialer } = this.#parts
    const open = itsAddresses.filter((address) => !isRelayed(address) && isPublic(address))
    await dialer.connectDirectly(peer, open, signal).catch(() => undefined)
    if (dialer.isDirect(peer)) return
    const ping = (limited: AbortSignal): Promise<number> =>
      node.services.ping.ping(peerIdOf(peer), { signal: limited })
    const roundTripMs = await scoped([signal], ping, PING_DEADLINE)
    // A router that refuses a stray packet, rather than dropping it, needs its own side to dial first.
    for (const waitMs of [roundTripMs / 2, 0, roundTripMs + LATE_MS]) {
      const { address, port } = await this.#offer(signal)
      const theirs = await this.#parts.call(peer, punch, { address, waitMs: Math.ceil(waitMs) }, { signal })
      await this.#dial(peerIdOf(peer), targetOf(theirs), {
        port,
        leads: true,
        ms: handshakeMs(roundTripMs),
      }).catch(() => undefined)
      if (dialer.isDirect(peer)) return
    }
  }

  /** Most home routers give a connection the same port outside as it has inside. */
  async #offer(signal: AbortSignal): Promise<{ address: string; port: number }> {
    const host = await this.#parts.reach.outsideHost(signal)
    ensure(host !== undefined, 'UNAVAILABLE', 'This peer does not know its outside address')
    const probe = createServer().listen(0)
    await once(probe, 'listening')
    const { port } = probe.address() as AddressInfo
    await once(probe.close(), 'close')
    return { address: `${host}/tcp/${port}`, port }
  }

  /** Not `node.dial`, whose queue passes no option on. The two dials cross and make one connection. */
  async #dial(
    peerId: PeerId,
    target: Multiaddr,
    { port: localPort, leads: initiator, ms }: Attempt,
  ): Promise<void> {
    const { connectionGater, transportManager, upgrader: real } = present(this.#parts.node.services.insides)
    const address = target.encapsulate(`/p2p/${peerId.toString()}`)
    if (await connectionGater.denyDialMultiaddr?.(address)) return
    // Yamux numbers streams by the socket's direction, so one end must pass for having been dialled.
    const upgradeOutbound: Upgrader['upgradeOutbound'] = (socket, options) =>
      real.upgradeOutbound(Object.assign(socket, { direction: initiator ? 'outbound' : 'inbound' }), options)
    await atMost(ms, this.#parts.tasks.signal, async (limited) => {
      // The socket ends with its signal, which therefore must not fire after a success.
      const life = new AbortController()
      const detach = onAbort(limited, () => life.abort())
      const options = { localPort, initiator, upgrader: { upgradeOutbound } as Upgrader, signal: life.signal }
      await transportManager.dialTransportForMultiaddr(address)?.dial(address, options).finally(detach)
    })
  }
}

/** Nothing proves that the address is the other peer's, so it may name no private host or system port. */
function targetOf({ address }: Punch): Multiaddr {
  const [, port] = /^\/ip[46]\/[\da-f.:]+\/tcp\/(\d{1,5})$/.exec(address) ?? []
  const target = Number(port) >= LOWEST_PORT ? parsedIfValid(address)[0] : undefined
  ensure(
    target !== undefined && isPublic(target),
    'UNAVAILABLE',
    'That is no public address to punch through to',
  )
  return target
}
