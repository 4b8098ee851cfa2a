// What a node needs beyond one machine. A network on loopback never loads this file.
import { circuitRelayServer, circuitRelayTransport } from '@libp2p/circuit-relay-v2'
import { dcutr } from '@libp2p/dcutr'
import type { Listener } from '@libp2p/interface'
import type { Multiaddr } from '@multiformats/multiaddr'
import type { OwnLibp2pOptions, Tuning } from './tuning.ts'

/** The parts of libp2p's insides that a peer needs to choose its own addresses. */
export interface AddressControl {
  addressManager: {
    getAddressesWithMetadata(): { multiaddr: Multiaddr; type: string }[]
    confirmObservedAddr(address: Multiaddr, options: { type: 'transport' | 'observed' }): void
    removeObservedAddr(address: Multiaddr): void
  }
  transportManager: {
    listen(addresses: Multiaddr[]): Promise<void>
    getListeners(): Listener[]
  }
}

const RELAYED = { peers: 32, connections: 512 }

export async function traversalOptions(
  { relay = true, upnp = false, mdns = false }: Tuning,
  listens: boolean,
): Promise<OwnLibp2pOptions> {
  const streams = { maxInboundStopStreams: RELAYED.connections, maxOutboundStopStreams: RELAYED.connections }
  return {
    transports: [circuitRelayTransport(streams)],
    peerDiscovery: mdns ? [(await import('@libp2p/mdns')).mdns({ serviceTag: '_holdfast._udp.local' })] : [],
    services: {
      dcutr: dcutr(),
      addressControl: ({ addressManager, transportManager }: AddressControl): AddressControl => ({
        addressManager,
        transportManager,
      }),
      ...(relay &&
        listens && {
          // The usual limit, 128 KiB, serves only to arrange a hole punch, and many routers defeat one.
          relay: circuitRelayServer({
            reservations: { maxReservations: RELAYED.peers, applyDefaultLimit: false },
            maxOutboundStopStreams: RELAYED.connections,
          }),
        }),
      ...(upnp && { upnp: (await import('@libp2p/upnp-nat')).uPnPNAT({ autoConfirmAddress: true }) }),
    },
  }
}
