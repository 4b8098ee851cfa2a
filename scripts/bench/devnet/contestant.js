// `node contestant.js bare|holdfast PEERS TRANSPORT` starts so many peers, idles, and prints what that cost.
// Each has a process of its own, so that memory and CPU are its alone.
import assert from 'node:assert/strict'
import { randomBytes } from 'node:crypto'
import { setTimeout as sleep } from 'node:timers/promises'
import { millisecondsOf } from '../measure.js'
import { startBareNodes } from './bare.js'

const [kind, peers, transport] = process.argv.slice(2)
const CALMING_MS = 20_000
/** As long as the longest pause between two polls of the ledger, so that it takes in a poll of each peer. */
const IDLE_MS = 30_000

async function roundTrip(net) {
  const [writer, reader] = [net.peers.at(-1), net.peers.at(-2)]
  const bytes = new Uint8Array(randomBytes(256 * 1024))
  const file = (name) => async () =>
    assert.deepEqual(await reader.getBytes((await writer.put(bytes, { class: name })).id), bytes)
  const trips = {
    blob: file('blob'),
    chunks: file('chunks'),
    archive: file('archive'),
    async keys() {
      const bucket = await writer.kv.create()
      await bucket.put('key', bytes)
      assert.deepEqual(await (await reader.kv.open(bucket.readToken)).get('key'), bytes)
    },
    async log() {
      const log = await writer.logs.create({ schema: { type: 'object' } })
      const { recordId } = await log.insert({ n: 1 }, { to: [reader.did] })
      assert.deepEqual(await (await reader.logs.open(log.id)).read(recordId), { n: 1 })
    },
  }
  const outcomes = {}
  for (const [name, trip] of Object.entries(trips))
    outcomes[name] = await millisecondsOf(trip).then(
      (ms) => `${(ms / 1000).toFixed(1)} s`,
      (error) => `FAILED: ${error.message}`,
    )
  return outcomes
}

const { createDevnet } = kind === 'bare' ? {} : await import('../../../dist/devnet/index.js')
let net
const readyMs = await millisecondsOf(async () => {
  net = await (createDevnet ?? startBareNodes)({ peers: Number(peers), transport })
})
const starting = process.cpuUsage()
await sleep(CALMING_MS)
const before = process.cpuUsage()
await sleep(IDLE_MS)
const { user, system } = process.cpuUsage(before)
const result = {
  readyMs,
  startCpuMs: (starting.user + starting.system) / 1000,
  idleShare: (user + system) / 1000 / IDLE_MS,
  memory: process.resourceUsage().maxRSS * 1024,
  connections: net.peers.reduce((sum, { libp2p }) => sum + libp2p.getConnections().length, 0) / 2,
}
console.error(`${kind}: ${peers} peers over ${transport} were ready in ${Math.round(readyMs / 1000)} s`)
console.log(JSON.stringify({ ...result, trips: kind === 'bare' ? undefined : await roundTrip(net) }))
await net.stop()
process.exit()
