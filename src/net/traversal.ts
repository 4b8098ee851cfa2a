// What a node needs beyond one machine. A network on loopback never loads this file.
import { circuitRelayServer, circuitRelayTransport } from '@libp2p/circuit-relay-v2'
import type { ConnectionGater, Listener, Transport, Upgrader } from '@libp2p/interface'
import type { Multiaddr } from '@multiformats/multiaddr'
import { withBackpressure } from './circuits.ts'
import { EXCHANGE_MS } from './timers.ts'
import type { OwnLibp2pOptions, Tuning } from './tuning.ts'

/** The parts of libp2p that a peer needs to choose its own addresses, and to dial from a port of its choice. */
export interface Insides {
  connectionGater: ConnectionGater
  upgrader: Upgrader
  addressManager: {
    getAddressesWithMetadata(): { multiaddr: Multiaddr; type: string }[]
    confirmObservedAddr(address: Multiaddr, options: { type: 'transport' | 'observed' }): void
    removeObservedAddr(address: Multiaddr): void
  }
  transportManager: {
    listen(addresses: Multiaddr[]): Promise<void>
    getListeners(): Listener[]
    dialTransportForMultiaddr(address: Multiaddr): Transport | undefined
  }
}

const RELAYED = { peers: 32, connections: 512 }

export async function traversalOptions(
  { relay = true, upnp = false }: Tuning,
  listens: boolean,
): Promise<OwnLibp2pOptions> {
  const streams = { maxInboundStopStreams: RELAYED.connections, maxOutboundStopStreams: RELAYED.connections }
  const server = circuitRelayServer({
    // The usual limit, 128 KiB, serves only to arrange a hole punch, and many routers defeat one.
    reservations: { maxReservations: RELAYED.peers, applyDefaultLimit: false },
    maxOutboundStopStreams: RELAYED.connections,
    hopTimeout: EXCHANGE_MS,
  })
  return {
    transports: [circuitRelayTransport({ ...streams, reservationCompletionTimeout: EXCHANGE_MS })],
    services: {
      insides: ({ connectionGater, upgrader, addressManager, transportManager }: Insides): Insides => ({
        connectionGater,
        upgrader,
        addressManager,
        transportManager,
      }),
      ...(relay &&
        listens && { relay: (parts: Parameters<typeof server>[0]) => withBackpressure(server(parts)) }),
      ...(upnp && { upnp: (await import('./upnp.ts')).reportingUpnp }),
    },
  }
}
