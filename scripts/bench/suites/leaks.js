// Heap and handles of a devnet over 100,000 requests of every kind, while peers come and go.
import assert from 'node:assert'
import { randomBytes } from 'node:crypto'
import { existsSync, readdirSync } from 'node:fs'
import { setTimeout as sleep } from 'node:timers/promises'
import { setFlagsFromString } from 'node:v8'
import { runInNewContext } from 'node:vm'
import { range } from '../../../dist/base/lists.js'
import { forEachAhead } from '../../../dist/base/pipeline.js'
import { createDevnet } from '../../../dist/devnet/index.js'
import { createPeer } from '../../../dist/index.js'
import { printTable } from '../table.js'

const REQUESTS = Number(process.env.BENCH_REQUESTS ?? 100_000)
const STAGES = 10
const VISITS_PER_STAGE = 5
const AT_ONCE = 32
/** Longer than the grace for slow uploads, which holds memory and timers on purpose. */
const QUIET_MS = 11_000
const FLAT = 1.1

setFlagsFromString('--expose-gc')
const collectGarbage = runInNewContext('gc')

async function storeOneOfEach(owner) {
  const epochs = 50
  const bytes = randomBytes(1024)
  const ids = await Promise.all(
    ['blob', 'chunks', 'archive'].map(async (kind) => (await owner.put(bytes, { class: kind, epochs })).id),
  )
  const bucket = await owner.kv.create({ epochs })
  await bucket.put('key', bytes)
  const log = await owner.logs.create({ schema: { type: 'object' }, replication: 3, public: true, epochs })
  const { recordId } = await log.insert({ n: 0 })
  return { bytes, ids, bucket, log, recordId }
}

/** A hundred requests as `peer` makes them: mostly reads, with writes, misses and cancellations among them. */
async function hundredOf(peer, owner, { bytes, ids: [blob, chunks, archive], bucket, log, recordId }) {
  const [keys, records] = await Promise.all([peer.kv.open(bucket.readToken), peer.logs.open(log.id)])
  const read = (id) => async () => assert(bytes.equals(await peer.getBytes(id)))
  const cancelled = () => {
    const stop = new AbortController()
    setImmediate(() => stop.abort())
    return peer.getBytes(blob, { signal: stop.signal }).catch(({ code }) => assert.equal(code, 'ABORTED'))
  }
  return [
    [30, read(blob)],
    [20, read(chunks)],
    [2, read(archive)],
    [30, async () => assert(bytes.equals(await keys.get('key')))],
    [4, () => records.read(recordId)],
    [3, () => peer.status(blob)],
    [4, cancelled],
    [2, () => assert.rejects(peer.getBytes(randomBytes(32).toString('base64url')), { code: 'NOT_FOUND' })],
    [3, () => bucket.put('key', bytes)],
    [1, () => log.update(recordId, { n: 1 })],
    [1, () => owner.put(randomBytes(1024))],
  ].flatMap(([count, request]) => range(count).map(() => request))
}

async function reading(requests) {
  await sleep(QUIET_MS)
  collectGarbage()
  await sleep(100)
  collectGarbage()
  const { heapUsed, arrayBuffers } = process.memoryUsage()
  return {
    Requests: requests,
    'Heap, MB': Math.round(heapUsed / 1e5) / 10,
    'Buffers, MB': Math.round(arrayBuffers / 1e5) / 10,
    'Timers and sockets': process.getActiveResourcesInfo().length,
    'Open files': existsSync('/proc/self/fd') ? readdirSync('/proc/self/fd').length : NaN,
  }
}

export default async function leaks() {
  const net = await createDevnet({ peers: 6, committee: 4, shards: 4, challengeMs: 1000 })
  const owner = await createPeer({ join: net.invite })
  const rows = []
  try {
    const stored = await storeOneOfEach(owner)
    const owners = await hundredOf(owner, owner, stored)
    for (const stage of range(STAGES)) {
      for (const visit of range(VISITS_PER_STAGE)) {
        // Peers 0 to 2 and the owner never restart, so whatever they leak stays.
        const traveller = 3 + ((stage * VISITS_PER_STAGE + visit) % 3)
        await net.stopPeer(traveller)
        await net.startPeer(traveller)
        const visitor = await createPeer({ join: net.invite })
        const mix = [...owners, ...(await hundredOf(visitor, owner, stored))]
        const count = REQUESTS / STAGES / VISITS_PER_STAGE
        await forEachAhead(range(count), AT_ONCE, (at) => mix[(at * 37) % mix.length]())
        await visitor.stop()
      }
      await net.nextEpoch()
      if (stage % 2 === 1) rows.push(await reading(((stage + 1) * REQUESTS) / STAGES))
    }
  } finally {
    await Promise.all([owner.stop(), net.stop()])
  }
  printTable('After garbage collection', rows)
  const grown = Object.keys(rows[0]).filter(
    (name) => name !== 'Requests' && rows.at(-1)[name] > FLAT * rows[0][name] + 5,
  )
  assert.deepEqual(grown, [], 'These have grown')
}
