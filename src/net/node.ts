import './polyfill.ts'
import { noise } from '@chainsafe/libp2p-noise'
import { yamux } from '@chainsafe/libp2p-yamux'
import { privateKeyFromRaw } from '@libp2p/crypto/keys'
import { type GossipSub, gossipsub } from '@libp2p/gossipsub'
import { identify, identifyPush } from '@libp2p/identify'
import type { Libp2p, PeerId } from '@libp2p/interface'
import { type KadDHT, kadDHT, passthroughMapper } from '@libp2p/kad-dht'
import { memory } from '@libp2p/memory'
import { ping } from '@libp2p/ping'
import { tcp } from '@libp2p/tcp'
import type { Multiaddr } from '@multiformats/multiaddr'
import { createLibp2p, type Libp2pOptions } from 'libp2p'
import { MiB } from '../base/bytes.ts'
import { HoldfastError, toError } from '../base/errors.ts'
import type { Logger } from '../base/tasks.ts'
import { hash } from '../crypto/hash.ts'
import type { KeyPair } from '../crypto/keys.ts'
import { isLocal, type TransportName, transportOf } from './addresses.ts'
import { protocolId } from './method.ts'
import { keyOf } from './peer-ids.ts'

export type Node = Libp2p<{ dht: KadDHT; pubsub: GossipSub }>

export interface NodeOptions {
  keys: KeyPair
  listen: readonly Multiaddr[]
  /** Where the network is first reached; each ends in a peer id. */
  bootstrap: readonly Multiaddr[]
  allowsPeer: (peer: Uint8Array) => boolean
  log: Logger
}

type Transports = NonNullable<Libp2pOptions['transports']>

const MAX_GOSSIP_FRAME_BYTES = 4 * MiB
const NOISE_PAYLOAD_BYTES = 65_519
const YAMUX = {
  maxEarlyStreams: 64,
  // A whole number of Noise messages. The default is 17 bytes more than one, and so takes two.
  maxMessageSize: 4 * NOISE_PAYLOAD_BYTES,
  streamOptions: { initialStreamWindowSize: 2 * MiB },
}

/** A started libp2p node. */
export async function startNode(options: NodeOptions): Promise<Node> {
  const { keys, listen, bootstrap } = options
  const addresses = [...listen, ...bootstrap]
  // On one machine every peer has the same address, which the usual defences take for an attack.
  const local = addresses.every(isLocal)
  const refuses = (peerId: PeerId): boolean => {
    const key = keyOf(peerId)
    return key === undefined || !options.allowsPeer(key)
  }
  const node = await createLibp2p({
    start: false,
    privateKey: privateKeyFromRaw(keys.secretKey),
    addresses: { listen: listen.map(String) },
    transports: await loadTransports(
      new Set(local ? addresses.map(transportOf) : ['tcp', 'quic']),
      options.log,
    ),
    connectionEncrypters: [noise()],
    streamMuxers: [yamux(YAMUX)],
    connectionGater: {
      denyDialMultiaddr: (address) => local && !isLocal(address),
      denyDialPeer: refuses,
      denyInboundUpgradedConnection: refuses,
      denyOutboundUpgradedConnection: refuses,
    },
    connectionManager: local
      ? { inboundConnectionThreshold: 10_000, maxIncomingPendingConnections: 1000 }
      : {},
    // A busy connection may answer a ping late.
    connectionMonitor: { enabled: !local, abortConnectionOnPingFailure: false },
    services: {
      identify: identify(),
      identifyPush: identifyPush(),
      ping: ping(),
      dht: kadDHT({
        protocol: protocolId('kad'),
        clientMode: listen.length === 0,
        allowQueryWithZeroPeers: true,
        ...(local && { peerInfoMapper: passthroughMapper, initialQuerySelfInterval: 600_000 }),
      }),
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
  })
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

async function loadTransports(
  wanted: ReadonlySet<TransportName | undefined>,
  log: Logger,
): Promise<Transports> {
  const transports: Transports = []
  if (wanted.has('memory')) transports.push(memory())
  if (wanted.has('quic')) {
    try {
      const { quic } = await import('@chainsafe/libp2p-quic')
      transports.push(quic())
    } catch (error) {
      log.warn({ err: error }, 'QUIC cannot load on this platform; going on with TCP')
    }
  }
  if (wanted.has('tcp') || transports.length === 0) transports.push(tcp())
  return transports
}
