// Large transfers through a client in a process of its own: its memory, a killed put, and a real tree.
import assert from 'node:assert'
import { fork } from 'node:child_process'
import { createCipheriv, createHash } from 'node:crypto'
import { once } from 'node:events'
import { mkdtemp, realpath, rm } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { fileURLToPath } from 'node:url'
import { createPeer } from '../../../dist/index.js'
import { snapshot } from '../../../test/files/support.js'
import { millisecondsOf } from '../measure.js'
import { printTable, rate } from '../table.js'

const MiB = 2 ** 20
const SELF = fileURLToPath(import.meta.url)
const megabytes = (bytes) => `${Math.round(bytes / 1e6)} MB`
const sentBy = (peer) => peer.traffic()['sliver-store']?.sent ?? 0

async function* generated(mebibytes, hash) {
  const cipher = createCipheriv('aes-256-ctr', Buffer.alloc(32, String(mebibytes)), Buffer.alloc(16))
  const zeros = Buffer.alloc(MiB)
  for (let done = 0; done < mebibytes; done++) {
    const chunk = cipher.update(zeros)
    hash?.update(chunk)
    yield chunk
  }
}

/** What the client's process can be told to do. */
const JOBS = {
  async roundTrip(peer, { mebibytes }) {
    const [written, read] = [createHash('sha256'), createHash('sha256')]
    let id
    const putMs = await millisecondsOf(async () => ({ id } = await peer.put(generated(mebibytes, written))))
    const getMs = await millisecondsOf(async () => {
      let chunks = 0
      for await (const chunk of peer.get(id)) {
        read.update(chunk)
        // The long stall would let a reader without back-pressure run far ahead.
        await sleep(++chunks === 2 ? 5000 : 10)
      }
    })
    assert.equal(read.digest('hex'), written.digest('hex'))
    await peer.delete(id)
    return { putMs, getMs, peak: process.resourceUsage().maxRSS * 1024 }
  },

  async put(peer, { mebibytes, killAt = Infinity }) {
    const onProgress = ({ done }) => {
      if (done >= killAt * mebibytes * MiB)
        process.send({ sent: sentBy(peer) }, () => process.kill(process.pid, 'SIGKILL'))
    }
    await peer.put(generated(mebibytes), { encrypt: true, resumeKey: 'generated', onProgress })
    return { sent: sentBy(peer) }
  },

  async tree(peer, { root, copy }) {
    let stored
    const putMs = await millisecondsOf(async () => (stored = await peer.putPath(root)))
    const getMs = await millisecondsOf(() => peer.getPath(stored.id, copy))
    return { size: stored.size, putMs, getMs }
  },
}

async function inClient(order) {
  const child = fork(SELF, [JSON.stringify(order)])
  let result
  child.once('message', (message) => (result = message))
  await once(child, 'close')
  assert(result, `The client failed at ${order.job}`)
  return result
}

async function measureMemory(run) {
  const rows = []
  let smallest
  for (const mebibytes of [200, 2048]) {
    const { putMs, getMs, peak } = await run('roundTrip', { mebibytes })
    smallest ??= peak
    rows.push({
      file: `${mebibytes} MiB`,
      put: rate(mebibytes * MiB, putMs),
      'slow get': rate(mebibytes * MiB, getMs),
      'peak memory': megabytes(peak),
      ratio: `${(peak / smallest).toFixed(2)}×`,
    })
  }
  printTable("A client's peak resident memory", rows)
}

async function measureResume(run) {
  const killed = await run('put', { mebibytes: 200, killAt: 0.8 })
  const resumed = await run('put', { mebibytes: 200 })
  const share = `${Math.round((100 * resumed.sent) / (killed.sent + resumed.sent))}%`
  printTable('An encrypted put of 200 MiB, killed at 80% and run again', [
    { 'sent before': megabytes(killed.sent), 'sent after': megabytes(resumed.sent), 'share after': share },
  ])
}

async function measureTree(run, scratch) {
  const [root, copy] = [
    await realpath(new URL('../../../node_modules', import.meta.url)),
    join(scratch, 'copy'),
  ]
  const original = snapshot(root)
  const { size, putMs, getMs } = await run('tree', { root, copy })
  assert.deepEqual(snapshot(copy), original)
  printTable('node_modules, back with the same names, modes, times, links and bytes', [
    { entries: original.length, size: megabytes(size), put: rate(size, putMs), get: rate(size, getMs) },
  ])
}

export default async function () {
  const { createDevnet } = await import('../../../dist/devnet/index.js')
  const scratch = await mkdtemp(join(tmpdir(), 'holdfast-bench-'))
  const net = await createDevnet({ peers: 4 })
  const run = (job, terms) => inClient({ job, join: net.invite, dir: join(scratch, job), ...terms })
  try {
    await measureMemory(run)
    await measureResume(run)
    await measureTree(run, scratch)
  } finally {
    await net.stop()
    await rm(scratch, { recursive: true, force: true })
  }
}

if (process.argv[1] === SELF) {
  const { job, join: invite, dir, ...terms } = JSON.parse(process.argv[2])
  const peer = await createPeer({ join: invite, dir })
  const result = await JOBS[job](peer, terms)
  await peer.stop()
  process.send(result, () => process.disconnect())
}
