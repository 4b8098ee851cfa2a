// The disk use of one key that is overwritten again and again.
import assert from 'node:assert'
import { randomBytes } from 'node:crypto'
import { readdirSync, statSync } from 'node:fs'
import { join } from 'node:path'
import { sum } from '../../../dist/base/lists.js'
import { LocalDevnet } from '../../../dist/devnet/local-devnet.js'
import { printTable } from '../table.js'

const OVERWRITES = 10_000

function folderBytes(path) {
  const sizes = readdirSync(path, { recursive: true }).map((name) =>
    statSync(join(path, name), { throwIfNoEntry: false }),
  )
  return sum(sizes.map((size) => (size?.isFile() ? size.size : 0)))
}

async function overwrite(net) {
  const bucket = await net.peers[4].kv.create()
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

export default async function kvOverwrites() {
  const net = await LocalDevnet.start({ peers: 5, committee: 4, shards: 4 })
  const rows = await overwrite(net).finally(() => net.stop())
  printTable("One server's disk while one key is overwritten with 1 KiB values", rows)
}
