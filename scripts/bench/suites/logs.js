// Records a second and time to finality on a devnet in one process, beside bare signature checks.
import { randomBytes } from 'node:crypto'
import sodium from 'sodium-native'
import { range, sum } from '../../../dist/base/lists.js'
import { keyPairFromSeed } from '../../../dist/crypto/keys.js'
import { createDevnet } from '../../../dist/devnet/index.js'
import { createPeer } from '../../../dist/index.js'
import { median, millisecondsOf } from '../measure.js'
import { printTable } from '../table.js'

/** Each app keeps `window` inserts waiting: enough to fill its blocks, which hold about 2,000. */
const LOADS = [
  { chains: 1, window: 4096 },
  { chains: 4, window: 4096 },
  { chains: 16, window: 2048 },
]
const LOAD_MS = 15_000
const WARM_UP = 128
const LONE_INSERTS = 5
/** A quarter of the default, so that a short run also pays for elections, handovers and blobs. */
const TERM_BLOCKS = 16
const SCHEMA = 'holdfast:schema/sensor-reading/1'

/** Of messages as long as one of these transactions. */
function bareChecksPerSecond() {
  const { publicKey, secretKey } = keyPairFromSeed()
  const [message, signature] = [randomBytes(360), new Uint8Array(64)]
  sodium.crypto_sign_detached(signature, message, secretKey)
  const times = Array.from({ length: 5 }, () => {
    const start = performance.now()
    for (let n = 0; n < 2000; n++) sodium.crypto_sign_verify_detached(signature, message, publicKey)
    return performance.now() - start
  })
  return 2_000_000 / median(times)
}

/** Keeps `window` inserts waiting on each log while `goesOn`. Resolves to each insert's milliseconds. */
async function load(logs, window, goesOn) {
  const times = []
  const write = async (log) => {
    for (let value = 0; goesOn(value); value++)
      times.push(await millisecondsOf(() => log.insert({ sensor: 'boiler-7', value, unit: 'C' })))
  }
  await Promise.all(logs.flatMap((log) => range(window).map(() => write(log))))
  return times.sort((a, b) => a - b)
}

async function progressOf(logs) {
  const infos = await Promise.all(logs.map((log) => log.info()))
  return { blocks: sum(infos.map(({ height }) => height)), terms: sum(infos.map(({ term }) => term)) }
}

async function measure(app, { chains, window }) {
  const logs = []
  for (let chain = 0; chain < chains; chain++) {
    logs.push(await app.logs.create({ schema: SCHEMA, termBlocks: TERM_BLOCKS }))
    await load(logs.slice(-1), WARM_UP, (done) => done < 1)
  }
  const lone = []
  for (let at = 0; at < Math.max(chains, LONE_INSERTS); at++)
    lone.push(...(await load([logs[at % chains]], 1, (done) => done < 1)))

  const [before, bareBefore] = [await progressOf(logs), bareChecksPerSecond()]
  const [start, cpuBefore] = [performance.now(), process.cpuUsage()]
  // The time includes the ramp at each end.
  const times = await load(logs, window, () => performance.now() - start < LOAD_MS)
  const ms = performance.now() - start
  const rate = (1000 * times.length) / ms
  const cores = sum(Object.values(process.cpuUsage(cpuBefore))) / 1000 / ms
  const after = await progressOf(logs)
  await Promise.all(logs.map((log) => log.retire()))
  const bare = (bareBefore + bareChecksPerSecond()) / 2
  return {
    Chains: chains,
    'Waiting on each': window,
    Records: times.length,
    Blocks: after.blocks - before.blocks,
    'Terms ended': after.terms - before.terms,
    'Records/s': rate.toFixed(0),
    'Bare checks/s': bare.toFixed(0),
    Ratio: (rate / bare).toFixed(3),
    'Cores used': cores.toFixed(2),
    'Final under load, median': `${median(times).toFixed(0)} ms`,
    '99th percentile': `${times[Math.floor(0.99 * times.length)].toFixed(0)} ms`,
    'A lone record': `${median(lone).toFixed(0)} ms`,
  }
}

export default async function logs() {
  const net = await createDevnet({ peers: 10 })
  const app = await createPeer({ join: net.invite })
  try {
    const rows = []
    for (const setting of LOADS) {
      rows.push(await measure(app, setting))
      console.error(
        `Chains: ${setting.chains}; records/s: ${rows.at(-1)['Records/s']}; ratio: ${rows.at(-1).Ratio}`,
      )
    }
    printTable(`Private logs on 10 peers over TCP, under load for ${LOAD_MS / 1000} s`, rows)
  } finally {
    await app.stop()
    await net.stop()
  }
}
