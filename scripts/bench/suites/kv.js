// M-PoWerStore beside crash-only ABD.
import assert from 'node:assert'
import { randomBytes } from 'node:crypto'
import { range } from '../../../dist/base/lists.js'
import { forEachAhead } from '../../../dist/base/pipeline.js'
import { LocalDevnet } from '../../../dist/devnet/local-devnet.js'
import { abdClient, serveAbd } from '../kv/abd.js'
import { medianTimes } from '../measure.js'
import { printTable, rate, speedUp } from '../table.js'

const VALUE_BYTES = 256 * 1024
const KEYS = 48
const AT_ONCE = 8
const SERVERS = 10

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

export default async function kv() {
  const net = await LocalDevnet.start({ peers: SERVERS + 1, committee: SERVERS })
  const results = []
  try {
    for (const { running } of net.inhabitants) await serveAbd(running)
    for (const faults of [1, 2, 3]) results.push(await compare(net, net.at(SERVERS), faults))
  } finally {
    await net.stop()
  }
  const setting = `256 KiB, ${AT_ONCE} at once, client and servers in one process over TCP`
  printTable(
    `Reads of ${setting}`,
    results.map(({ reads }) => reads),
  )
  printTable(
    `Writes of ${setting}`,
    results.map(({ writes }) => writes),
  )
}
