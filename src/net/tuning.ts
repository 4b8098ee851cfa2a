import type { ServiceMap } from '@libp2p/interface'
import type { Libp2pOptions } from 'libp2p'

/** An app's own libp2p options. Its identity, addresses and start are the peer's to set. */
export type OwnLibp2pOptions = Omit<Libp2pOptions, 'privateKey' | 'start' | 'addresses'>

/** What a peer's owner may choose about its place on the network. */
export interface Tuning {
  /** Bytes per second, over all connections. A peer with a cap uses TCP alone, since QUIC cannot be paced. */
  maxUpload?: number
  maxDownload?: number
  /** 300 by default, and no limit in a network on loopback. */
  maxConnections?: number
  /** Multiaddrs at which others reach it besides those that it listens on, such as a forwarded port. */
  announce?: string[]
  /** Whether to carry traffic for registered peers behind NAT. By default it does, if it can be reached. */
  relay?: boolean
  /** Asks the router to forward its ports. */
  upnp?: boolean
  /** Finds peers on the local network. */
  mdns?: boolean
  /** Laid over Holdfast's. Services, transports and discovery are added; a gater can only refuse more. */
  libp2p?: OwnLibp2pOptions
}

export function isCapped({ maxUpload = Infinity, maxDownload = Infinity }: Tuning): boolean {
  return Math.min(maxUpload, maxDownload) < Infinity
}

type Gates = Record<string, ((...subject: unknown[]) => boolean | Promise<boolean>) | undefined>

/** `ours`, with `theirs` laid over it. */
export function withOwnOptions<Services extends ServiceMap>(
  ours: Libp2pOptions<Services>,
  theirs: OwnLibp2pOptions = {},
): Libp2pOptions<Services> {
  const ourGates = { ...ours.connectionGater } as Gates
  const theirGates = { ...theirs.connectionGater } as Gates
  const shared = Object.keys(ourGates).map((name) => [
    name,
    async (...subject: unknown[]) => (await ourGates[name]?.(...subject)) || theirGates[name]?.(...subject),
  ])
  return {
    ...ours,
    ...theirs,
    ...(theirs.connectionGater && {
      connectionGater: { ...theirGates, ...Object.fromEntries(shared) } as Gates,
    }),
    connectionManager: { ...ours.connectionManager, ...theirs.connectionManager },
    transports: [...(ours.transports ?? []), ...(theirs.transports ?? [])],
    peerDiscovery: [...(ours.peerDiscovery ?? []), ...(theirs.peerDiscovery ?? [])],
    services: { ...theirs.services, ...ours.services } as Libp2pOptions<Services>['services'],
  }
}
