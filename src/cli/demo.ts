import { createHash, type Hash } from 'node:crypto'
import { fileURLToPath } from 'node:url'
import { ensure, present } from '../base/errors.ts'
import { createDevnet } from '../devnet/index.ts'
import { readLocalFile } from '../files/local/plain-files.ts'
import type { Invocation } from './invocation.ts'
import { formatBytes, printable } from './text.ts'

const README = fileURLToPath(new URL('../../README.md', import.meta.url))
const STOPPED = [0, 1, 2]
const READER = 9

export async function runDemo(invocation: Invocation, path = README): Promise<void> {
  const { signal } = invocation
  const { bytes } = await readLocalFile(path)
  const [written, read] = [createHash('sha256'), createHash('sha256')]
  console.error('Starting 10 peers on loopback...')
  const net = await createDevnet({ peers: 10 })
  try {
    console.error(`Storing ${printable(path)} through peer 0...`)
    const { id, size } = await present(net.peers[0]).put(hashing(bytes, written), { signal })
    console.error(`Stored ${formatBytes(size)} as ${id}\nStopping peers ${STOPPED.join(', ')}...`)
    await Promise.all(STOPPED.map((index) => net.stopPeer(index)))
    console.error(`Reading it back through peer ${READER}...`)
    for await (const chunk of present(net.peers[READER]).get(id, { signal })) read.update(chunk)
    const sha256 = read.digest('hex')
    ensure(sha256 === written.digest('hex'), 'INTERNAL', 'What was read back differs from the file')
    invocation.print(
      { id, size, sha256, peers: net.peers.length, stopped: STOPPED, identical: true },
      `Read back ${formatBytes(size)} with ${STOPPED.length} of ${net.peers.length} peers stopped: identical (SHA-256 ${sha256}).`,
    )
  } finally {
    await net.stop()
  }
}

async function* hashing(bytes: AsyncIterable<Uint8Array>, hash: Hash): AsyncGenerator<Uint8Array> {
  for await (const chunk of bytes) {
    hash.update(chunk)
    yield chunk
  }
}
