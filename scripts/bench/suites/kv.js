// M-PoWerStore beside crash-only ABD, and the disk use of one key that is overwritten again and again.
import assert from 'node:assert'
import { randomBytes } from 'node:crypto'
import { readdirSync, statSync } from 'node:fs'
import { join } from 'node:path'
import { range, sum } from '../../../dist/base/lists.js'
import { forEachAhead } from '../../../dist/base/pipeline.js'
import { LocalDevnet } from '../../../dist/devnet/local-devnet.js'
import { abdClient, serveAbd } from '../kv/abd.js'
import { medianTimes } from '../measure.js'
import { printTable, rate, speedUp } from '../table.js'

const VALUE_BYTES = 256 * 1024
const KEYS = 48
const AT_ONCE = 8
const OVERWRITES = 10_000

async function withDevnet(servers, work) {
  const net = await LocalDevnet.start({ peers: servers + 1, committee: servers, shards: servers })
  return work(net, net.at(servers)).finally(() => net.stop())
}

async function compare(net, client, faults) {
  const value = randomBytes(VALUE_BYTES)
  const abd = abdClient(
    client.running,
    range(2 * faults + 1).map((index) => net.at(index).key),
  )
  const many = await client.peer.kv.create({ faults })
  const one = await client.peer.kv.create({ faults, writers: 'one' })
  const onEveryKey = (work) => () => forEachAhead(range(KEYS), AT_ONCE, work)
  const reading = (get) => onEveryKey(async (key) => assert(value.equals(await get(key))))

  const writes = await medianTimes(
    {
      many: onEveryKey((key) => many.put(`${key}`, value)),
      one: onEveryKey((key) => one.put(`${key}`, value)),
      abd: onEveryKey((key) => abd.put(key, value)),
    },
    { rounds: 3 },
  )
  await net.settle()
  const reads = await medianTimes(
    {
      many: reading((key) => many.get(`${key}`)),
      abd: reading((key) => abd.get(key)),
      sparing: reading((key) => abd.get(key, { sparing: true })),
    },
    { rounds: 7 },
  )
  await Promise.all([many.destroy(), one.destroy()])
  const speed = (ms) => rate(KEYS * VALUE_BYTES, ms)
  return {
    reads: {
      t: faults,
      Holdfast: speed(reads.many),
      ABD: speed(reads.abd),
      ratio: speedUp(reads.many, reads.abd),
      'ABD that skips the write-back': speed(reads.sparing),
      'ratio to that': speedUp(reads.many, reads.sparing),
    },
    writes: {
      t: faults,
      'many writers': speed(writes.many),
      'one writer': speed(writes.one),
      ABD: speed(writes.abd),
      'many / ABD': speedUp(writes.many, writes.abd),
    },
  }
}

function folderBytes(path) {
  const sizes = readdirSync(path, { recursive: true }).map((name) =>
    statSync(join(path, name), { throwIfNoEntry: false }),
  )
  return sum(sizes.map((size) => (size?.isFile() ? size.size : 0)))
}

async function overwrite(net, client) {
  const bucket = await client.peer.kv.create()
  const rows = []
  for (let done = 1; done <= OVERWRITES; done++) {
    await bucket.put('key', randomBytes(1024))
    if (done % (OVERWRITES / 5) !== 0) continue
    const { bytes, count } = net.at(0).running.pieces.usage
    assert(count <= 12, 'old versions are collected')
    const folder = `${(folderBytes(net.dirOf(0)) / 1e6).toFixed(1)} MB`
    rows.push({
      overwrites: done,
      fragments: count,
      'their bytes': bytes,
      'whole folder, with LevelDB logs': folder,
    })
  }
  return rows
}

export default async function kv() {
  const results = await withDevnet(10, async (net, client) => {
    for (const { running } of net.inhabitants) await serveAbd(running)
    const all = []
    for (const faults of [1, 2, 3]) all.push(await compare(net, client, faults))
    return all
  })
  const setting = `256 KiB, ${AT_ONCE} at once, client and servers in one process over TCP`
  printTable(
    `Reads of ${setting}`,
    results.map(({ reads }) => reads),
  )
  printTable(
    `Writes of ${setting}`,
    results.map(({ writes }) => writes),
  )
  printTable(
    "One server's disk while one key is overwritten with 1 KiB values",
    await withDevnet(4, overwrite),
  )
}
