// How long `holdfast start` takes to answer its health check, empty and with 200,000 chunks.
import { spawn } from 'node:child_process'
import { randomBytes } from 'node:crypto'
import { once } from 'node:events'
import { mkdtemp, rm } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { createPeer, foundNetwork } from '../../../dist/index.js'
import { median } from '../measure.js'
import { printTable } from '../table.js'

const MAIN = fileURLToPath(new URL('../../../dist/cli/main.js', import.meta.url))
const CHUNKS = Number(process.env.BENCH_CHUNKS ?? 200_000)
const ROUNDS = 3

async function prepare(dir, chunks) {
  await foundNetwork({ dir, workBits: 4 })
  const peer = await createPeer({ dir, capacity: 10 ** 10 })
  while (peer.info().storage.pieces < chunks)
    await peer.put(randomBytes(Math.min(chunks, 10_000) * 4096), { class: 'chunks' })
  const { pieces } = peer.info().storage
  await peer.stop()
  return { dir, pieces, times: [] }
}

async function timeToHealth(dir) {
  const startedAt = performance.now()
  const child = spawn(process.execPath, [MAIN, '--dir', dir, '--json', 'start', '--api-port', '0'])
  const exited = once(child, 'exit')
  try {
    const [line] = await Promise.race([once(child.stdout, 'data'), exited])
    if (!(await fetch(`${JSON.parse(line).api}/status`)).ok) throw new Error('The peer is not healthy')
    return performance.now() - startedAt
  } finally {
    child.kill()
    await exited
  }
}

export default async function restart() {
  const root = await mkdtemp(join(tmpdir(), 'holdfast-bench-'))
  try {
    const peers = [await prepare(join(root, 'empty'), 0), await prepare(join(root, 'full'), CHUNKS)]
    for (let round = 0; round < ROUNDS; round++)
      for (const { dir, times } of peers) times.push(await timeToHealth(dir))
    printTable(
      `From launch to a healthy /status, median of ${ROUNDS}`,
      peers.map(({ pieces, times }) => ({
        chunks: pieces,
        time: `${Math.round(median(times))} ms`,
        ratio: `${(median(times) / median(peers[0].times)).toFixed(2)}×`,
      })),
    )
  } finally {
    await rm(root, { recursive: true, force: true })
  }
}
