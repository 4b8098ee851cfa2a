// Helia on the same transport and disk as Holdfast, with nothing that dials beyond loopback. It has a
// process of its own, so that neither side collects the other's garbage. Each message asks for a round.
import { randomBytes } from 'node:crypto'
import { join } from 'node:path'
import { noise } from '@chainsafe/libp2p-noise'
import { yamux } from '@chainsafe/libp2p-yamux'
import { withBitswap } from '@helia/bitswap'
import { withLibp2pLight } from '@helia/libp2p'
import { unixfs } from '@helia/unixfs'
import { generateKeyPair } from '@libp2p/crypto/keys'
import { identify } from '@libp2p/identify'
import { tcp } from '@libp2p/tcp'
import { FsBlockstore } from 'blockstore-fs'
import { createHeliaLight } from 'helia'
import { millisecondsOf } from './measure.js'

/** Without `dir` it keeps blocks in memory, as a client that holds nothing would. */
async function startNode(dir) {
  const libp2p = {
    privateKey: await generateKeyPair('Ed25519'),
    addresses: { listen: ['/ip4/127.0.0.1/tcp/0'] },
    transports: [tcp()],
    connectionEncrypters: [noise()],
    streamMuxers: [yamux()],
    services: { identify: identify() },
  }
  const helia = withBitswap(
    withLibp2pLight(createHeliaLight(dir && { blockstore: new FsBlockstore(dir) }), libp2p),
  )
  await helia.start()
  return helia
}

async function cat(helia, cid, size) {
  let length = 0
  for await (const chunk of unixfs(helia).cat(cid)) length += chunk.length
  if (length !== size) throw new Error('A read came back short')
}

const [writer, ...holders] = await Promise.all(
  [0, 1, 2, 3].map((index) => startNode(join(process.argv[2], `helia-${index}`))),
)
const reader = await startNode()
for (const node of [...holders, reader]) await node.libp2p.dial(writer.libp2p.getMultiaddrs())

process.on('message', async (size) => {
  const bytes = randomBytes(size)
  let cid
  const theirPut = await millisecondsOf(async () => {
    cid = await unixfs(writer).addBytes(bytes)
    await Promise.all(holders.map((holder) => cat(holder, cid, size)))
  })
  process.send({ theirPut, theirGet: await millisecondsOf(() => cat(reader, cid, size)) })
})
process.once('disconnect', () => process.exit())
process.send('ready')
