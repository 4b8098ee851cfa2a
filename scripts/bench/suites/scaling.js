// The same work on blobs at ten times the file size, the blob count and the peer count, each in a fresh process.
import { fork } from 'node:child_process'
import { randomBytes } from 'node:crypto'
import { once } from 'node:events'
import { fileURLToPath } from 'node:url'
import { range } from '../../../dist/base/lists.js'
import { forEachAhead } from '../../../dist/base/pipeline.js'
import { createDevnet } from '../../../dist/devnet/index.js'
import { createPeer } from '../../../dist/index.js'
import { millisecondsOf } from '../measure.js'
import { printTable } from '../table.js'

const SELF = fileURLToPath(import.meta.url)
const BASE = { mebibytes: 32, blobs: 500, peers: 10 }
const CASES = {
  '32 MiB, 500 blobs, 10 peers': BASE,
  '320 MiB': { ...BASE, mebibytes: 320 },
  '5,000 blobs': { ...BASE, blobs: 5000 },
  '100 peers': { ...BASE, peers: 100 },
}
const PUTS_AT_ONCE = 250

async function* freshBytes(mebibytes) {
  for (let done = 0; done < mebibytes; done++) yield randomBytes(2 ** 20)
}

async function measure({ mebibytes, blobs, peers }) {
  const net = await createDevnet({ peers })
  const client = await createPeer({ join: net.invite })
  const read = async (id) => {
    for await (const chunk of client.get(id)) void chunk
  }
  let id
  await read((await client.put(freshBytes(8))).id)
  const figures = {
    'Put the blobs': await millisecondsOf(() =>
      forEachAhead(range(blobs), PUTS_AT_ONCE, () => client.put(randomBytes(1024))),
    ),
    'Put the file': await millisecondsOf(async () => ({ id } = await client.put(freshBytes(mebibytes)))),
    'Get the file': await millisecondsOf(() => read(id)),
    'Peak memory': process.resourceUsage().maxRSS / 1000,
  }
  await Promise.all([client.stop(), net.stop()])
  return figures
}

export default async function scaling() {
  const results = []
  for (const job of Object.values(CASES)) {
    const child = fork(SELF, [JSON.stringify(job)])
    child.once('message', (figures) => results.push(figures))
    const [code] = await once(child, 'close')
    if (code !== 0) throw new Error(`The run of ${JSON.stringify(job)} failed`)
  }
  const show = (name, value) =>
    name === 'Peak memory' ? `${value.toFixed(0)} MB` : `${(value / 1000).toFixed(2)} s`
  const cells = (figures, at) =>
    Object.entries(figures).map(([name, value]) => [
      name,
      show(name, value) + (at === 0 ? '' : ` (${(value / results[0][name]).toFixed(1)}×)`),
    ])
  printTable(
    'Scaling',
    Object.keys(CASES).map((Case, at) => ({ Case, ...Object.fromEntries(cells(results[at], at)) })),
  )
}

if (process.argv[1] === SELF) {
  process.send(await measure(JSON.parse(process.argv[2])), () => process.exit())
}
