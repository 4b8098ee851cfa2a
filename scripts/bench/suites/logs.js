// Records a second and time to finality on a devnet in one process, beside bare signature checks.
import { randomBytes } from 'node:crypto'
import sodium from 'sodium-native'
import { keyPairFromSeed } from '../../../dist/crypto/keys.js'
import { createDevnet } from '../../../dist/devnet/index.js'
import { createPeer } from '../../../dist/index.js'
import { median, millisecondsOf } from '../measure.js'
import { printTable } from '../table.js'

const CHAINS = [1, 4, 16]
/** Calls that wait at once, over all chains. */
const WINDOW = 4096
const RECORDS = 12_288
const LONE_INSERTS = 3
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

/** Resolves to each insert's milliseconds. */
async function load(logs, records, window) {
  const times = []
  const write = async (log, count) => {
    for (let value = 0; value < count; value++)
      times.push(await millisecondsOf(() => log.insert({ sensor: 'boiler-7', value, unit: 'C' })))
  }
  await Promise.all(
    Array.from({ length: window }, (_, at) => write(logs[at % logs.length], records / window)),
  )
  return times.sort((a, b) => a - b)
}

async function measure(net, app, chains) {
  const logs = await Promise.all(Array.from({ length: chains }, () => app.logs.create({ schema: SCHEMA })))
  await load(logs, WINDOW / 4, WINDOW / 4)
  const lone = await load(logs, chains * LONE_INSERTS, chains)
  const before = bareChecksPerSecond()
  let times
  const ms = await millisecondsOf(async () => (times = await load(logs, RECORDS, WINDOW)))
  const bare = (before + bareChecksPerSecond()) / 2
  const rate = (1000 * RECORDS) / ms
  for (const log of logs) await log.retire()
  await net.settle()
  return {
    Chains: chains,
    'Records/s': rate.toFixed(0),
    'Bare checks/s': bare.toFixed(0),
    Ratio: (rate / bare).toFixed(3),
    'Final under load, median': `${median(times).toFixed(0)} ms`,
    '99th percentile': `${times[Math.floor(0.99 * times.length)].toFixed(0)} ms`,
    'One record a chain at a time': `${median(lone).toFixed(0)} ms`,
  }
}

export default async function logs() {
  const net = await createDevnet({ peers: 10 })
  const app = await createPeer({ join: net.invite })
  try {
    const rows = []
    for (const chains of CHAINS) {
      rows.push(await measure(net, app, chains))
      console.error(`Chains: ${chains}; records/s: ${rows.at(-1)['Records/s']}; ratio: ${rows.at(-1).Ratio}`)
    }
    printTable(`Private logs on 10 peers over TCP: ${RECORDS} records, ${WINDOW} at a time`, rows)
  } finally {
    await app.stop()
    await net.stop()
  }
}
