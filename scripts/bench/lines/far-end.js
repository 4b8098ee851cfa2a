// The devnet's process. One of its peers stores what a case will get, and reads back what a case has put.
import { createHash, randomBytes } from 'node:crypto'
import { createDevnet } from '../../../dist/devnet/index.js'

const net = await createDevnet({ peers: 10 })
const [peer] = net.peers
const digestOf = (bytes) => createHash('sha256').update(bytes).digest('hex')

const jobs = {
  async store({ className, size }) {
    const bytes = randomBytes(size)
    return { id: (await peer.put(bytes, { class: className })).id, digest: digestOf(bytes) }
  },
  read: async ({ id }) => ({ digest: digestOf(await peer.getBytes(id)) }),
}

process.on('message', async ({ job, ...fields }) =>
  process.send(await jobs[job](fields).catch((error) => ({ failure: error.message }))),
)
process.once('disconnect', () => void net.stop())
process.send({ invite: net.invite })
