import type { EventEmitter } from 'node:events'
import { type PeerInfo, start, stop } from '@libp2p/interface'
import { mdns } from '@libp2p/mdns'
import type { Multiaddr } from '@multiformats/multiaddr'
import { toHex } from '../base/bytes.ts'
import { toError } from '../base/errors.ts'
import { RateLimit } from '../base/rate.ts'
import { abortable, atMost, onAbort, throwIfAborted } from '../base/signals.ts'
import type { Tasks } from '../base/tasks.ts'
import { isLocal, isPublic, isRelayed } from './addresses.ts'
import type { Dialer } from './dialer.ts'
import type { Node } from './node.ts'
import { keyOf } from './peer-ids.ts'
import type { Reach } from './reach.ts'
import type { Report } from './report.ts'

interface Parts {
  node: Node
  dialer: Dialer
  reach: Reach
  tasks: Tasks
}

/** The socket of libp2p's service, which only logs its failures. */
interface MdnsSocket extends EventEmitter {
  query(name: string, type: 'PTR', sent: (error?: Error | null) => void): void
}

const ECHO_MS = 2000
const DIALS = { perSecond: 2, atOnce: 32 }
const MAX_ADDRESSES = 8

const isOnLan = (address: Multiaddr): boolean =>
  /^\/ip[46]\//.test(address.toString()) && !isPublic(address) && !isLocal(address) && !isRelayed(address)

/** Connects to this network's peers on the local one, as multicast DNS finds them. */
export function meetOnLan({ node, dialer, reach, tasks }: Parts, networkId: Uint8Array): void {
  // Not libp2p's own list, which behind a router holds only the relays' addresses.
  const getAddresses = (): Multiaddr[] =>
    reach.ownAddresses.filter(isOnLan).map((address) => address.encapsulate(`/p2p/${node.peerId.toString()}`))
  const serviceTag = `_holdfast-${toHex(networkId).slice(0, 6)}._udp.local`
  const discovery = mdns({ serviceTag })({ logger: node.logger, addressManager: { getAddresses } as never })
  const rate = new RateLimit(DIALS.perSecond, DIALS.atOnce)
  discovery.addEventListener('peer', ({ detail: { id, multiaddrs } }: CustomEvent<PeerInfo>) => {
    const peer = keyOf(id)
    if (peer === undefined || dialer.isDirect(peer) || !rate.tryTake()) return
    const addresses = multiaddrs.filter(isOnLan).slice(0, MAX_ADDRESSES)
    tasks.spawn('dialling a peer nearby', (signal) => dialer.connectDirectly(peer, addresses, signal))
  })
  tasks.spawn('multicast DNS', async (signal) => {
    await start(discovery)
    const { mdns: socket } = discovery as unknown as { mdns: MdnsSocket }
    reach.aids.set('mdns', (asking) => examine(socket, serviceTag, asking))
    await new Promise((resolve) => onAbort(signal, resolve))
    await stop(discovery)
  })
}

/** A multicast comes back to its sender, unless the port is taken, there is no route or a firewall drops it. */
async function examine(socket: MdnsSocket, serviceTag: string, signal: AbortSignal): Promise<Report> {
  const hearsItself = (limited: AbortSignal): Promise<boolean> =>
    abortable(
      new Promise((resolve, reject) => {
        const hear = ({ questions }: { questions?: { name: string }[] }): void => {
          if (questions?.some(({ name }) => name === serviceTag)) resolve(true)
        }
        socket.on('query', hear)
        onAbort(limited, () => socket.off('query', hear))
        socket.query(serviceTag, 'PTR', (error) => error && reject(error))
      }),
      limited,
    )
  let reason = 'its own query does not come back'
  try {
    if (await atMost(ECHO_MS, signal, hearsItself))
      return { works: true, detail: 'it asks and listens on the local network' }
  } catch (error) {
    throwIfAborted(signal)
    reason = toError(error).message
  }
  const advice =
    'check that this machine is on a local network, and that UDP port 5353 is free and open in its firewall'
  return { works: false, detail: `multicast does not work (${reason}); ${advice}` }
}
