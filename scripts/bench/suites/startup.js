// How long commands take from launch to exit, beside a Node that does nothing.
import { execFile } from 'node:child_process'
import { fileURLToPath } from 'node:url'
import { promisify } from 'node:util'
import { LocalDevnet } from '../../../dist/devnet/local-devnet.js'
import { serveApi } from '../../../dist/cli/serve.js'
import { medianTimes } from '../measure.js'
import { printTable } from '../table.js'

const MAIN = fileURLToPath(new URL('../../../dist/cli/main.js', import.meta.url))
const SMALL_FILE = fileURLToPath(new URL('../../../package.json', import.meta.url))
const BARE = 'node -e 0'
const ROUNDS = 15

const node =
  (...args) =>
  () =>
    promisify(execFile)(process.execPath, args)

export default async function startup() {
  const net = await LocalDevnet.start({ peers: 1 })
  try {
    const gateway = await serveApi(net.at(0).running, { apiPort: 0 })
    const commands = {
      [BARE]: node('-e', '0'),
      'holdfast --help': node(MAIN, '--help'),
      'holdfast id FILE': node(MAIN, 'id', SMALL_FILE, '--shards', '10'),
      'holdfast status': node(MAIN, '--dir', net.dirOf(0), 'status'),
    }
    const times = await medianTimes(commands, { rounds: ROUNDS }).finally(() => gateway.stop())
    printTable(
      `From launch to exit, median of ${ROUNDS}`,
      Object.entries(times).map(([command, ms]) => ({
        command,
        time: `${Math.round(ms)} ms`,
        'beyond Node': `${Math.round(ms - times[BARE])} ms`,
        ratio: `${(ms / times[BARE]).toFixed(1)}×`,
      })),
    )
  } finally {
    await net.stop()
  }
}
