// One peer is offered five times its capacity, by writes, sync and repair at once; another has a bandwidth cap.
import { execFile } from 'node:child_process'
import { randomBytes } from 'node:crypto'
import { once } from 'node:events'
import { mkdtemp, rm } from 'node:fs/promises'
import { connect, createServer } from 'node:net'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { promisify } from 'node:util'
import { multiaddr } from '@multiformats/multiaddr'
import { MiB } from '../../../dist/base/bytes.js'
import { range } from '../../../dist/base/lists.js'
import { LocalDevnet } from '../../../dist/devnet/local-devnet.js'
import { createPeer } from '../../../dist/index.js'
import { formatInvite } from '../../../dist/peer/invite.js'
import { DataFolder } from '../../../dist/store/folder.js'
import { printTable, rate } from '../table.js'

const CAPACITY = Number(process.env.BENCH_CAPACITY_MIB ?? 32) * MiB
const CAP = MiB
const percent = (bytes, of) => `${((100 * bytes) / of).toFixed(1)}%`

/** `du` complains of files that go while it runs, and goes on. */
async function du(path) {
  const { stdout } = await promisify(execFile)('du', ['-sk', path]).catch((failure) => failure)
  return 1024 * parseInt(stdout)
}

/** The most that `du` sees of a folder until `work` is done. */
async function peakDuring(path, work) {
  let [peak, isDone] = [0, false]
  const watch = async () => {
    for (; !isDone; await sleep(20)) peak = Math.max(peak, await du(path))
  }
  await Promise.all([work().finally(() => (isDone = true)), watch()])
  return Math.max(peak, await du(path))
}

/** Peer 3 misses a third of the data and comes back with a capacity. Peer 0, with none, shows what was on offer. */
async function overfill() {
  const net = await LocalDevnet.start({ peers: 4, shards: 4, transport: 'memory' })
  try {
    const [writer] = net.peers
    const bucket = await writer.kv.create({ size: CAPACITY })
    const log = await writer.logs.create({ schema: { type: 'object' } })
    const writeUntil = async (held) => {
      while (writer.info().storage.bytes < held) {
        await Promise.all([
          writer.put(randomBytes(CAPACITY / 16), { class: 'blob' }),
          writer.put(randomBytes(CAPACITY / 64), { class: 'chunks' }),
          writer.put(randomBytes(CAPACITY / 64), { class: 'archive' }),
          bucket.put(randomBytes(8).toString('hex'), randomBytes(CAPACITY / 256)),
          log.insert({ text: randomBytes(4096).toString('hex') }),
        ])
      }
    }
    await net.stopPeer(3)
    await writeUntil(1.5 * CAPACITY)
    net.at(3).capacity = CAPACITY
    await net.startPeer(3)

    const { settle, pieces } = net.at(3).running
    const peak = await peakDuring(net.dirOf(3), () =>
      Promise.all([writeUntil(5 * CAPACITY), settle()]).then(() => settle()),
    )
    await pieces.quota.measure()
    const atRest = await du(net.dirOf(3))
    printTable(
      `A capacity of ${CAPACITY / MiB} MiB, filled with ${Object.keys(pieces.usageByService).join(', ')}`,
      [
        {
          offered: percent(writer.info().storage.bytes, CAPACITY),
          'du, highest seen': percent(peak, CAPACITY),
          'du, at the end': percent(atRest, CAPACITY),
          'status, of du': percent(net.peers[3].info().storage.onDisk, atRest),
        },
      ],
    )
  } finally {
    await net.stop()
  }
}

/** The hardest case: nothing but chunks, which lie in LevelDB, as fast as a folder takes them. */
async function floodWithChunks(capacity) {
  const dir = await mkdtemp(join(tmpdir(), 'holdfast-bench-'))
  const folder = await DataFolder.open(dir, capacity)
  const { pieces } = folder
  const write = async () => {
    for (let refusals = 0; refusals < 40;)
      await pieces.put(`chunks/${randomBytes(32).toString('hex')}`, randomBytes(4350)).catch((error) => {
        if (error.code !== 'NO_SPACE') throw error
        refusals++
        return sleep(30)
      })
  }
  try {
    const peak = await peakDuring(dir, () => Promise.all(range(128).map(write)))
    return {
      capacity: `${capacity / MiB} MiB`,
      'du, highest seen': percent(peak, capacity),
      chunks: percent(pieces.usage.bytes, capacity),
    }
  } finally {
    await folder.close()
    await rm(dir, { recursive: true })
  }
}

/** A proxy on loopback that counts the bytes on the wire. */
async function meter(port) {
  const bytes = { up: 0, down: 0 }
  const server = createServer((near) => {
    const far = connect(port, '127.0.0.1')
    for (const [from, to, direction] of [
      [near, far, 'up'],
      [far, near, 'down'],
    ]) {
      from.on('data', ({ length }) => (bytes[direction] += length)).on('error', () => to.destroy())
      from.pipe(to)
    }
  }).listen(0, '127.0.0.1')
  await once(server, 'listening')
  return { bytes, server }
}

/** The capped peer's one connection goes through the meter, since it may dial nothing else and dials first. */
async function keepToCap() {
  const net = await LocalDevnet.start({ peers: 1 })
  const [founder] = net.peers
  const { bytes, server } = await meter(Number(founder.libp2p.getMultiaddrs()[0].getComponents()[1].value))
  const address = multiaddr(`/ip4/127.0.0.1/tcp/${server.address().port}/p2p/${founder.id}`)
  const rows = []
  const measure = async (traffic, direction, work) => {
    const [before, startedAt] = [bytes[direction], performance.now()]
    await work()
    const [moved, ms] = [bytes[direction] - before, performance.now() - startedAt]
    rows.push({
      traffic,
      direction,
      moved: `${(moved / MiB).toFixed(1)} MiB`,
      rate: rate(moved, ms),
      'of the cap': percent((moved / ms) * 1000, CAP),
    })
  }
  let peer
  try {
    await founder.put(randomBytes(8 * MiB), { class: 'chunks' })
    const denyDialMultiaddr = (other) => !other.equals(address)
    await measure('joining and sync', 'down', async () => {
      peer = await createPeer({
        join: formatInvite({ networkId: net.layout.networkId, addresses: [address] }),
        role: 'storage',
        maxUpload: CAP,
        maxDownload: CAP,
        libp2p: { connectionGater: { denyDialMultiaddr } },
      })
      for (const deadline = Date.now() + 60_000; peer.info().storage.bytes < 8 * MiB; await sleep(50))
        if (Date.now() > deadline) throw new Error('The capped peer does not sync')
    })
    await measure('writing blobs', 'up', () =>
      Promise.all(range(4).map(() => peer.put(randomBytes(MiB / 2)))),
    )
    printTable(`A cap of ${rate(CAP, 1000)} each way, counted on the wire`, rows)
  } finally {
    await Promise.all([peer?.stop(), net.stop()])
    server.close()
  }
}

export default async function capacity() {
  await overfill()
  const floods = []
  for (const mebibytes of [32, 512]) floods.push(await floodWithChunks(mebibytes * MiB))
  printTable('A folder flooded with chunks', floods)
  await keepToCap()
}
