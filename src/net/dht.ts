import type { PeerId, PeerInfo } from '@libp2p/interface'
import { type KadDHT, kadDHT, type KadDHTComponents, passthroughMapper } from '@libp2p/kad-dht'
import { multiaddr, type Multiaddr } from '@multiformats/multiaddr'
import { BlackHoleDatastore } from 'datastore-core/black-hole'
import { Recent } from '../base/recent.ts'
import { isLocal, isPublic, isRelayed } from './addresses.ts'
import { protocolId } from './method.ts'
import { DHT_TIMERS } from './timers.ts'

/** How far away a peer is, or from how far an address can be dialled. */
const SCOPE = { machine: 0, lan: 1, internet: 2 }
const MAX_NEARBY_PEERS = 4096

interface Answer {
  closer: { id: Uint8Array; multiaddrs: Uint8Array[] }[]
}

/** kad-dht's own hook, `peerInfoMapper`, is not told who asks. */
interface DhtInsides {
  rpc: { handleMessage: (asker: PeerId, question: unknown) => Promise<Answer | undefined> }
}

/** A DHT that only finds peers. `local` says that the whole network is on this machine. */
export function peerDht(listens: boolean, local: boolean): (components: KadDHTComponents) => KadDHT {
  const settings = {
    ...DHT_TIMERS,
    protocol: protocolId('kad'),
    clientMode: !listens,
    allowQueryWithZeroPeers: true,
  }
  return (components) => {
    if (local) {
      const quiet = { peerInfoMapper: passthroughMapper, initialQuerySelfInterval: 600_000 }
      return kadDHT({ ...settings, ...quiet })(withoutRecords(components))
    }
    const isUsable = trackDistances(components)
    const peerInfoMapper = (peer: PeerInfo): PeerInfo => ({
      ...peer,
      multiaddrs: peer.multiaddrs.filter((address) => isUsable(address, peer.id)),
    })
    const dht = kadDHT({ ...settings, peerInfoMapper })(withoutRecords(components))
    filterAnswers(dht as unknown as DhtInsides, isUsable)
    return dht
  }
}

function scopeOf(address: Multiaddr): number {
  return isLocal(address) ? SCOPE.machine : isPublic(address) ? SCOPE.internet : SCOPE.lan
}

/**
 * Tells whether an address means the same to this peer and to another. The connections show that, and
 * the address does not: every second home calls its network 192.168.1.0.
 */
function trackDistances({
  events,
  connectionManager,
}: KadDHTComponents): (address: Multiaddr, peer: PeerId) => boolean {
  const nearby = new Recent<string, number>(MAX_NEARBY_PEERS)
  events.addEventListener('connection:open', ({ detail: newest }) => {
    const paths = [newest, ...connectionManager.getConnections(newest.remotePeer)]
    // Through a relay on the LAN, the far end may be anywhere.
    const distance = Math.min(
      ...paths.map(({ remoteAddr }) => (isRelayed(remoteAddr) ? SCOPE.internet : scopeOf(remoteAddr))),
    )
    if (distance < SCOPE.internet) nearby.set(newest.remotePeer.toString(), distance)
    else nearby.delete(newest.remotePeer.toString())
  })
  return (address, peer) => scopeOf(address) >= (nearby.get(peer.toString()) ?? SCOPE.internet)
}

/** An asker gets only the addresses that it can dial, so that none leaves its LAN. */
function filterAnswers({ rpc }: DhtInsides, isUsable: (address: Multiaddr, asker: PeerId) => boolean): void {
  const answerFully = rpc.handleMessage.bind(rpc)
  rpc.handleMessage = async (asker, question) => {
    const answer = await answerFully(asker, question)
    if (answer === undefined) return undefined
    const closer = answer.closer.map(({ id, multiaddrs }) => ({
      id,
      multiaddrs: multiaddrs.filter((bytes) => isUsable(multiaddr(bytes), asker)),
    }))
    return { ...answer, closer: closer.filter(({ multiaddrs }) => multiaddrs.length > 0) }
  }
}

/** It would otherwise keep any number of strangers' records in memory. */
function withoutRecords(components: KadDHTComponents): KadDHTComponents {
  return Object.create(components, { datastore: { value: new BlackHoleDatastore() } }) as KadDHTComponents
}
