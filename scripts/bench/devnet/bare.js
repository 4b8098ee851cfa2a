// libp2p nodes with a Holdfast peer's transport, DHT and gossip settings, and nothing on top.
import { setTimeout as sleep } from 'node:timers/promises'
import { range } from '../../../dist/base/lists.js'
import { forEachAhead } from '../../../dist/base/pipeline.js'
import { keyPairFromSeed } from '../../../dist/crypto/keys.js'
import { localAddress, parseAddress } from '../../../dist/net/addresses.js'
import { startNode } from '../../../dist/net/node.js'

const HUBS = 10
const TOPIC = 'ready'

/** Each dials the first ten, as a peer does the committee. They are ready once one message has reached all. */
export async function startBareNodes({ peers, transport }) {
  const nodes = []
  const hearers = new Map()
  const start = async (index) => {
    const listen = [parseAddress(localAddress(transport))]
    const node = await startNode({ keys: keyPairFromSeed(), listen, bootstrap: [], allowsPeer: () => true })
    node.services.pubsub.subscribe(TOPIC)
    node.services.pubsub.addEventListener('message', ({ detail: { data } }) =>
      hearers.set(String(data), (hearers.get(String(data)) ?? 0) + 1),
    )
    await Promise.all(nodes.slice(0, Math.min(index, HUBS)).map((hub) => node.dial(hub.getMultiaddrs())))
    nodes[index] = node
  }
  for (const index of range(HUBS)) await start(index)
  await forEachAhead(range(peers).slice(HUBS), 8, start)
  for (let round = 0; ![...hearers.values()].includes(peers - 1); round++) {
    if (round === 300) throw new Error('Gossip does not reach all the bare nodes')
    await nodes[0].services.pubsub.publish(TOPIC, Buffer.from(String(round)))
    await sleep(250)
  }
  return { peers: nodes.map((libp2p) => ({ libp2p })), stop: () => undefined }
}
