import { type PeerInfo, start, stop } from '@libp2p/interface'
import { mdns } from '@libp2p/mdns'
import type { Multiaddr } from '@multiformats/multiaddr'
import { toHex } from '../base/bytes.ts'
import { RateLimit } from '../base/rate.ts'
import { onAbort } from '../base/signals.ts'
import type { Tasks } from '../base/tasks.ts'
import { isLocal, isPublic, isRelayed } from './addresses.ts'
import type { Dialer } from './dialer.ts'
import type { Node } from './node.ts'
import { keyOf } from './peer-ids.ts'
import type { Reach } from './reach.ts'

interface Parts {
  node: Node
  dialer: Dialer
  reach: Reach
  tasks: Tasks
}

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
    await new Promise((resolve) => onAbort(signal, resolve))
    await stop(discovery)
  })
}
