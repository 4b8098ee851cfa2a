// A test of your own against a devnet that loses a disk, gains a liar and goes through churn.
import { createDevnet } from 'holdfast/devnet'

const net = await createDevnet({ peers: 7, shards: 7, transport: 'memory', seed: 'example' })
const [peer] = net.peers
const { id } = await peer.put('still here')

await net.wipePeer(1)
await net.misbehave(2, 'corrupt')
await net.settle()
console.log(await net.churn())

console.log(new TextDecoder().decode(await peer.getBytes(id)))
await net.stop()
