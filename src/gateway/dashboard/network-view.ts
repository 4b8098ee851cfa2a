import { asBuffer, toHex } from '../../base/bytes.ts'
import { range } from '../../base/lists.ts'
import { positionOfPeer } from '../../crypto/keyspace.ts'
import { Block } from '../../generated/ledger.ts'
import { parseBody } from '../../ledger/chain/blocks.ts'
import { rolls } from '../../ledger/rules/registry.ts'
import { peerIdOf } from '../../net/peer-ids.ts'
import { infoOf, type PeerInfo } from '../../peer/info.ts'
import type { Runtime } from '../../peer/runtime.ts'

interface PlacedPeer {
  id: string
  /** In the DHT's key space, from 0 to 1. */
  position: number
  connected: boolean
}

interface BlockSummary {
  height: number
  bytes: number
  /** How many calls of each type it holds. */
  calls: Record<string, number>
}

/** What any peer of the network could tell, so it needs no token. */
export interface NetworkView extends Pick<
  PeerInfo,
  'id' | 'networkId' | 'height' | 'epoch' | 'leader' | 'shards' | 'committee'
> {
  storagePeers: number
  peers: PlacedPeer[]
  blocks: BlockSummary[]
}

const MAX_PLACED_PEERS = 1000
const BLOCKS_SHOWN = 8

export function networkViewOf(runtime: Runtime): NetworkView {
  const { ledger, network } = runtime
  const { id, networkId, height, epoch, leader, shards, committee } = infoOf(runtime)
  const connected = new Set(network.neighbours().map(toHex))
  // An epoch's roll fills as peers renew, so the last one counts too.
  const enrolled = [epoch.number, Math.max(0, epoch.number - 1)].flatMap((number) =>
    rolls.all(ledger.state, number),
  )
  const members = ledger.committee.members.map(({ key }) => key)
  const known = new Map([network.self, ...members, ...enrolled].map((key) => [toHex(key), key]))
  const peers = [...known].slice(0, MAX_PLACED_PEERS).map(([name, key]) => ({
    id: peerIdOf(key).toString(),
    position: asBuffer(positionOfPeer(key)).readUInt32BE() / 2 ** 32,
    connected: connected.has(name),
  }))
  const blocks = range(Math.min(BLOCKS_SHOWN, height)).flatMap((age) => {
    const bytes = ledger.chain.block(height - age)
    return bytes ? [summarise(height - age, bytes)] : []
  })
  const storagePeers = new Set(enrolled.map(toHex)).size
  return { id, networkId, height, epoch, leader, shards, committee, storagePeers, peers, blocks }
}

function summarise(height: number, bytes: Uint8Array): BlockSummary {
  const counts = new Map<string, number>()
  for (const { calls } of parseBody(Block.decode(bytes).body).transactions)
    for (const { type } of calls) counts.set(type, (counts.get(type) ?? 0) + 1)
  return { height, bytes: bytes.length, calls: Object.fromEntries(counts) }
}
