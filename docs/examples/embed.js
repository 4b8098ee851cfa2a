// A peer inside an app, with the app's own logger, datastore and libp2p service.
import { mkdtemp, rm } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { LevelDatastore } from 'datastore-level'
import { createPeer } from 'holdfast'
import { createDevnet } from 'holdfast/devnet'
import { pino } from 'pino'

const net = await createDevnet({ peers: 4 }) // stands in for the network that you join
const home = await mkdtemp(join(tmpdir(), 'my-app-'))
const datastore = new LevelDatastore(join(home, 'libp2p'))
await datastore.open()

const peer = await createPeer({
  join: net.invite,
  dir: join(home, 'holdfast'),
  logger: pino({ level: 'warn' }),
  datastore,
  libp2p: {
    nodeInfo: { userAgent: 'my-app/1.0.0' },
    services: { greeter: ({ peerId }) => ({ greet: () => `Hello from ${peerId}` }) },
  },
})

const { id } = await peer.put(peer.libp2p.services.greeter.greet())
console.log(new TextDecoder().decode(await peer.getBytes(id)))

await peer.stop()
const known = await datastore.db.keys().all()
console.log(`The app's datastore knows ${known.filter((key) => key.startsWith('/peers/')).length} peers`)
await Promise.all([datastore.close(), net.stop()])
await rm(home, { recursive: true })
