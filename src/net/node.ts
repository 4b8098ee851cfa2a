import './polyfill.ts'
import { noise } from '@chainsafe/libp2p-noise'
import { yamux } from '@chainsafe/libp2p-yamux'
import { privateKeyFromRaw } from '@libp2p/crypto/keys'
import { type GossipSub, gossipsub } from '@libp2p/gossipsub'
import { type Identify, identify, type IdentifyPush, identifyPush } from '@libp2p/identify'
import type { Libp2p, PeerId, Transport } from '@libp2p/interface'
import type { KadDHT } from '@libp2p/kad-dht'
import { memory } from '@libp2p/memory'
import { type Ping, ping } from '@libp2p/ping'
import { tcp } from '@libp2p/tcp'
import type { Multiaddr } from '@multiformats/multiaddr'
import { createLibp2p, type Libp2pOptions } from 'libp2p'
import { MiB, NO_BYTES } from '../base/bytes.ts'
import { ensure, HoldfastError, toError } from '../base/errors.ts'
import type { Logger } from '../base/tasks.ts'
import { hash } from '../crypto/hash.ts'
import type { KeyPair } from '../crypto/keys.ts'
import { addressesToTell, isLocal, parseAddress, type TransportName, transportOf } from './addresses.ts'
import { withBatching } from './batching.ts'
import { noiseCrypto } from './cipher.ts'
import { peerDht } from './dht.ts'
import { identifyConnections } from './identifying.ts'
import { keyOf } from './peer-ids.ts'
import type { Report } from './report.ts'
import { CONNECTION_TIMERS, EXCHANGE_MS, QUIC_TIMERS, TCP_CONNECT_TIMER, TCP_TIMERS } from './timers.ts'
import type { Insides } from './traversal.ts'
import { isCapped, type Tuning, withOwnOptions } from './tuning.ts'

type Services = { identify: Identify; identifyPush: IdentifyPush; ping: Ping; dht: KadDHT; pubsub: GossipSub }
export type Node = Libp2p<Services & { insides?: Insides; upnp?: { report?(): Report } }>

export interface NodeOptions extends Tuning {
  keys: KeyPair
  listen: readonly Multiaddr[]
  /** Where the network is first reached; each ends in a peer id. */
  bootstrap: readonly Multiaddr[]
  allowsPeer: (peer: Uint8Array) => boolean
  /** Whom it may relay for. */
  isRegistered: (peer: Uint8Array) => boolean
  /** Told of whatever arrives on a socket, with its peer's key in hex. */
  onReceived: (name: string, bytes: number) => void
  log: Logger
  /** Stands between the node and its TCP or memory transport, as a devnet's slow line does. */
  wrapTransport?: (transport: Transport) => Transport
}

type Transports = NonNullable<Libp2pOptions['transports']>

const MAX_GOSSIP_FRAME_BYTES = 4 * MiB
const YAMUX = { maxEarlyStreams: 64, streamOptions: { initialStreamWindowSize: 2 * MiB } }
/** A write stops at the socket's mark, so a low one would cut a long frame into many system calls. */
const SOCKET = { noDelay: true, highWaterMark: MiB / 2 }
const TCP = { ...TCP_TIMERS, dialOpts: { ...SOCKET, ...TCP_CONNECT_TIMER }, listenOpts: SOCKET }
/** A household comes from one host, as does all that one relay carries, and slow handshakes overlap. */
const INBOUND = { inboundConnectionThreshold: 64, maxIncomingPendingConnections: 256 }
/** On a full line, the connection monitor's pings overlap each other and ours. */
const PING = { timeout: EXCHANGE_MS, maxInboundStreams: 8, maxOutboundStreams: 8 }

/** Whether all of a peer's traffic stays on this machine. */
export function staysLocal({
  listen,
  bootstrap,
  announce = [],
}: Pick<NodeOptions, 'listen' | 'bootstrap' | 'announce'>): boolean {
  return [...listen, ...bootstrap, ...announce.map(parseAddress)].every(isLocal)
}

/** A started libp2p node. */
export async function startNode(options: NodeOptions): Promise<Node> {
  const { listen, libp2p } = options
  let settings = await usualOptions(options)
  if (!staysLocal(options)) {
    const { traversalOptions } = await import('./traversal.ts')
    settings = withOwnOptions(settings, await traversalOptions(options, listen.length > 0))
  }
  const node = await createLibp2p(withOwnOptions(settings, libp2p))
  identifyConnections(node, options.log)
  try {
    await node.start()
  } catch (cause) {
    await node.stop()
    const reason =
      /E[A-Z]{4,}|Address already in use/.exec(toError(cause).message)?.[0] ?? toError(cause).name
    const advice = 'choose another address or stop what uses it'
    throw new HoldfastError('UNAVAILABLE', `Cannot listen on ${listen.join(', ')} (${reason}); ${advice}`, {
      cause,
    })
  }
  return node
}

async function usualOptions(options: NodeOptions): Promise<Libp2pOptions<Services>> {
  const { keys, listen, bootstrap, announce, maxUpload = Infinity, maxDownload = Infinity } = options
  // On one machine every peer has the same address, which the usual defences take for an attack.
  const local = staysLocal(options)
  const refuses = (peerId: PeerId): boolean => {
    const key = keyOf(peerId)
    return key === undefined || !options.allowsPeer(key)
  }
  const wanted = new Set(local ? [...listen, ...bootstrap].map(transportOf) : (['tcp', 'quic'] as const))
  const pacing = isCapped(options) ? await import('./pacing.ts') : undefined
  if (pacing !== undefined) {
    const canDo = !listen.some(isQuic) && !(bootstrap.length > 0 && bootstrap.every(isQuic))
    ensure(
      canDo,
      'INVALID_INPUT',
      'QUIC cannot keep to a bandwidth cap; listen and join over TCP, or lift the cap',
    )
    wanted.delete('quic')
  }
  return {
    start: false,
    privateKey: privateKeyFromRaw(keys.secretKey),
    addresses: {
      listen: listen.map(String),
      appendAnnounce: announce,
      ...(!local && { announceFilter: addressesToTell }),
    },
    transports: await loadTransports(wanted, options),
    connectionProtector: pacing && (() => pacing.paceConnections(maxUpload, maxDownload)),
    connectionEncrypters: [
      (components) => withBatching(noise({ crypto: noiseCrypto })(components), options.onReceived),
    ],
    streamMuxers: [yamux(YAMUX)],
    connectionGater: {
      denyDialMultiaddr: (address) => local && !isLocal(address),
      denyDialPeer: refuses,
      denyInboundUpgradedConnection: refuses,
      denyOutboundUpgradedConnection: refuses,
      denyInboundRelayReservation: (peerId) => !options.isRegistered(keyOf(peerId) ?? NO_BYTES),
    },
    connectionManager: {
      ...CONNECTION_TIMERS,
      ...INBOUND,
      // See crowding.ts.
      maxConnections: Number.MAX_SAFE_INTEGER,
      ...(local && { inboundConnectionThreshold: 10_000, maxIncomingPendingConnections: 1000 }),
    },
    // A busy connection may answer a ping late.
    connectionMonitor: {
      enabled: !local,
      abortConnectionOnPingFailure: false,
      pingTimeout: { minTimeout: EXCHANGE_MS },
    },
    services: {
      identify: identify({ timeout: EXCHANGE_MS, runOnConnectionOpen: false }),
      identifyPush: identifyPush({ timeout: EXCHANGE_MS }),
      ping: ping(PING),
      dht: peerDht(listen.length > 0, local),
      pubsub: gossipsub({
        globalSignaturePolicy: 'StrictNoSign',
        msgIdFn: ({ data }) => hash(data),
        allowPublishToZeroTopicPeers: true,
        ignoreDuplicatePublishError: true,
        fallbackToFloodsub: false,
        floodPublish: false,
        maxInboundDataLength: MAX_GOSSIP_FRAME_BYTES,
        maxOutboundBufferSize: 4 * MAX_GOSSIP_FRAME_BYTES,
        ...(local && { scoreParams: { IPColocationFactorWeight: 0 } }),
      }),
    },
  }
}

function isQuic(address: Multiaddr): boolean {
  return transportOf(address) === 'quic'
}

async function loadTransports(
  wanted: ReadonlySet<TransportName | undefined>,
  { log, wrapTransport = (transport) => transport }: NodeOptions,
): Promise<Transports> {
  const transports: Transports = []
  if (wanted.has('memory')) transports.push((components) => wrapTransport(memory()(components)))
  if (wanted.has('quic')) {
    try {
      const { quic } = await import('@chainsafe/libp2p-quic')
      transports.push(quic(QUIC_TIMERS))
    } catch (error) {
      log.warn({ err: error }, 'QUIC cannot load on this platform; going on with TCP')
    }
  }
  if (wanted.has('tcp') || transports.length === 0)
    transports.push((components) => wrapTransport(tcp(TCP)(components)))
  return transports
}
