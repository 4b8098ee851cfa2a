// One case: a fresh client behind an emulated line, with default options.
import assert from 'node:assert'
import { createHash, randomBytes } from 'node:crypto'
import { setTimeout as sleep } from 'node:timers/promises'
import { EmulatedLine } from '../../../dist/devnet/line/emulated-line.js'
import { peerOf } from '../../../dist/peer/peer.js'
import { startRuntime } from '../../../dist/peer/runtime.js'
import { median, millisecondsOf } from '../measure.js'
import { OUTAGES } from './cases.js'

export const OUTAGE_MS = 1000 * Number(process.env.BENCH_OUTAGE_S ?? 20)
/** A case fails once it has taken a minute, its outage, and this many times what the line needs. */
const MAX_SLOWDOWN = 8
const IDLE_READS = 7
const READ_PAUSE_MS = 250

const digestOf = (bytes) => createHash('sha256').update(bytes).digest('hex')

/** `farEnd` has the devnet's `invite`, and `ask` for its jobs. */
export async function runTrial(trial, farEnd) {
  const { line: spec, twist } = trial
  const line = new EmulatedLine(twist === 'cap' ? { rttMs: spec.rttMs } : spec)
  const caps = twist === 'cap' ? { maxUpload: spec.upload, maxDownload: spec.download } : {}
  const transfer = await prepare(trial, farEnd)
  const peer = peerOf(
    await startRuntime({ join: farEnd.invite, ...caps }, { wrapTransport: line.wrapTransport }),
  )
  try {
    return await measure(trial, transfer, peer, line)
  } finally {
    line.restore()
    await peer.stop()
  }
}

/** Only `run` is timed, and `check` takes what it gives. */
async function prepare({ verb, className, size }, { ask }) {
  if (verb === 'get') {
    const { id, digest } = await ask({ job: 'store', className, size })
    return {
      run: (peer, options) => peer.getBytes(id, options),
      check: (bytes) => assert.equal(digestOf(bytes), digest),
    }
  }
  const bytes = randomBytes(size)
  return {
    run: (peer, options) => peer.put(bytes, { class: className, ...options }),
    check: async ({ id }) => assert.equal((await ask({ job: 'read', id })).digest, digestOf(bytes)),
  }
}

async function measure({ line: spec, verb, size, twist }, transfer, peer, line) {
  const [direction, perSecond] = verb === 'put' ? [line.up, spec.upload] : [line.down, spec.download]
  const idealMs = (1000 * size) / perSecond
  const readKey = twist === 'key' ? await keyReader(peer) : undefined
  const idleReads = []
  while (readKey && idleReads.length < IDLE_READS) idleReads.push(await readKey())

  const [startedAt, before] = [performance.now(), direction.carried]
  const carried = () => direction.carried - before
  let [endedAt, saidWaitingAt] = []
  const isRunning = () => endedAt === undefined
  const running = transfer
    .run(peer, {
      signal: AbortSignal.timeout(Math.ceil(60_000 + OUTAGE_MS + MAX_SLOWDOWN * idealMs)),
      onProgress: ({ waiting }) => waiting && (saidWaitingAt ??= performance.now()),
    })
    .finally(() => (endedAt = performance.now()))
  const [result, cutAt, busyReads] = await Promise.all([
    running,
    OUTAGES.includes(twist) ? cutOnce(line, twist, () => carried() > size / 3, isRunning) : undefined,
    readKey && readWhile(readKey, isRunning),
  ])
  const figures = { ms: endedAt - startedAt, idealMs, carried: carried() }
  await transfer.check(result)
  return {
    ...figures,
    noticedMs: saidWaitingAt && cutAt && saidWaitingAt - cutAt,
    reads: readKey && { idle: median(idleReads), busy: median(busyReads), worst: Math.max(...busyReads) },
  }
}

/** Resolves to the time of the cut, once the line is back. */
async function cutOnce(line, outage, isDue, isRunning) {
  while (isRunning() && !isDue()) await sleep(10)
  const cutAt = performance.now()
  line.cut(outage)
  while (isRunning() && performance.now() - cutAt < OUTAGE_MS) await sleep(10)
  line.restore()
  return cutAt
}

/** Resolves to a function that times one read of a small key. */
async function keyReader(peer) {
  const bucket = await peer.kv.create()
  const value = randomBytes(1024)
  await bucket.put('key', value)
  return () => millisecondsOf(async () => assert(value.equals(await bucket.get('key'))))
}

async function readWhile(readKey, isRunning) {
  const times = []
  while (isRunning()) {
    times.push(await readKey())
    await sleep(READ_PAUSE_MS)
  }
  return times
}
