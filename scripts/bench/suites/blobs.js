// Blobs on ten TCP peers in one process, beside Helia.
import assert from 'node:assert'
import { fork, spawnSync } from 'node:child_process'
import { randomBytes } from 'node:crypto'
import { once } from 'node:events'
import { mkdtemp, rm } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { maxBlobBytes } from '../../../dist/coding/geometry.js'
import { createPeer } from '../../../dist/index.js'
import { createDevnet } from '../../../dist/devnet/index.js'
import { rawMsPerByte } from '../blobs/raw-stream.js'
import { stepsOfPut } from '../blobs/steps.js'
import { median, millisecondsOf } from '../measure.js'
import { ranInNewerNode } from '../rivals.js'
import { printTable, rate, speedUp } from '../table.js'

const LARGE = 64 * 2 ** 20
const ROUNDS = 5

async function drain(chunks) {
  let length = 0
  for await (const chunk of chunks) length += chunk.length
  return length
}

async function answerOf(helia) {
  const [answer] = await once(helia, 'message', { signal: AbortSignal.timeout(120_000) })
  return answer
}

/** Each round writes and reads fresh bytes, on both sides in turn; the first round only warms up. */
async function compare(size, count, client, helia) {
  const rounds = []
  for (let round = 0; round <= count; round++) {
    const bytes = randomBytes(size)
    let id
    // Our syncs would otherwise wait for what Helia has left unsynced.
    if (size === LARGE) spawnSync('sync')
    const put = await millisecondsOf(async () => ({ id } = await client.put(bytes)))
    const get = await millisecondsOf(async () => assert.equal(await drain(client.get(id)), size))
    helia.send(size)
    rounds.push({ put, get, ...(await answerOf(helia)) })
  }
  const medianOf = (name) => median(rounds.slice(1).map((times) => times[name]))
  return Object.fromEntries(Object.keys(rounds[0]).map((name) => [name, medianOf(name)]))
}

async function smallWrites(client) {
  const put = () => client.put(randomBytes(1024))
  const inTurn = []
  for (let turn = 0; turn < 30; turn++) inTurn.push(await millisecondsOf(put))
  const atOnce = (await millisecondsOf(() => Promise.all(Array.from({ length: 1000 }, put)))) / 1000
  return { inTurn: median(inTurn), atOnce }
}

export default async function blobs() {
  if (ranInNewerNode('blobs')) return
  const dir = await mkdtemp(join(tmpdir(), 'holdfast-bench-'))
  const net = await createDevnet({ peers: 10, dir: join(dir, 'devnet') })
  const client = await createPeer({ join: net.invite })
  const helia = fork(new URL('../helia.js', import.meta.url), [dir])
  try {
    await answerOf(helia)
    const large = await compare(LARGE, ROUNDS, client, helia)
    const { 'sliver-store': stored, 'sliver-read': read } = client.traffic()
    const small = await compare(1024, 20, client, helia)
    const { inTurn, atOnce } = await smallWrites(client)
    const ms = (value) => `${value.toFixed(1)} ms`
    const perSecond = (value) => `${(1000 / value).toFixed(1)}/s`
    const row = (Work, ours, theirs, show) => ({
      Work,
      Holdfast: show(ours),
      Beside: show(theirs),
      Ratio: speedUp(ours, theirs),
    })
    printTable('Blobs', [
      row('put 64 MiB', large.put, large.theirPut, (value) => rate(LARGE, value)),
      row('get 64 MiB', large.get, large.theirGet, (value) => rate(LARGE, value)),
      row('get 1 KiB', small.get, small.theirGet, ms),
      row('1,000 puts of 1 KiB at once', atOnce, inTurn, perSecond),
    ])
    const msPerByte = await rawMsPerByte()
    const limit = (Work, ms, wireBytes) => {
      const sent = wireBytes / (ROUNDS + 1)
      return {
        Work,
        'Bytes sent': `${(sent / LARGE).toFixed(2)}× the file`,
        Limit: rate(LARGE, sent * msPerByte),
        Reached: `${Math.round((100 * sent * msPerByte) / ms)}%`,
      }
    }
    printTable(`Beside a raw libp2p stream, which carries ${rate(1, msPerByte)}`, [
      limit('put 64 MiB', large.put, stored.sent),
      limit('get 64 MiB', large.get, read.received),
    ])
    printTable('A lone put, by step', [
      { Blob: '1 KiB', ...(await stepsOfPut(client, 1024)) },
      { Blob: '1.8 MB', ...(await stepsOfPut(client, maxBlobBytes(10))) },
    ])
  } finally {
    if (helia.connected) helia.disconnect()
    await Promise.all([client.stop(), net.stop()])
    await rm(dir, { recursive: true, force: true })
  }
}
