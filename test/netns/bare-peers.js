// Peers with no ledger, whose only way to each other is the DHT. It prints one line of JSON, and runs on.
//   node bare-peers.js COUNT [ADDRESS_TO_DIAL [ID_TO_FIND]]
import { pino } from 'pino'
import { keyPairFromSeed } from '../../dist/crypto/keys.js'
import { parseAddress } from '../../dist/net/addresses.js'
import { Network } from '../../dist/net/network.js'
import { parsePeerId, peerIdOf } from '../../dist/net/peer-ids.js'

const [count, address, wanted] = process.argv.slice(2)
const start = (_, at) =>
  Network.start({
    keys: keyPairFromSeed(),
    networkId: new Uint8Array(32),
    listen: [parseAddress(`/ip4/0.0.0.0/tcp/${4001 + at}`)],
    bootstrap: [],
    log: pino({ level: 'silent' }),
  })
const nodes = (await Promise.all(Array.from({ length: Number(count) }, start))).map(({ node }) => node)
const dials = await Promise.allSettled(nodes.map((node) => address && node.dial(parseAddress(address))))

let found
for (let tries = 0; wanted && !found && tries < 5; tries++) {
  await new Promise((resolve) => setTimeout(resolve, 1000))
  const options = { useCache: false, signal: AbortSignal.timeout(2000) }
  found = await nodes[0].peerRouting.findPeer(peerIdOf(parsePeerId(wanted)), options).catch(() => undefined)
}
console.log(
  JSON.stringify({
    id: nodes[0].peerId,
    connected: dials.filter(({ status }) => status === 'fulfilled').length,
    found: found?.multiaddrs ?? [],
    heardOf: (await nodes[0].peerStore.all()).map(({ id }) => id),
  }),
)
