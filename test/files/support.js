import { lstatSync, mkdirSync, readdirSync, readFileSync, readlinkSync, writeFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { MiB } from '../../src/base/bytes.ts'
import { deferred } from '../../src/base/deferred.ts'
import { segmentBytes } from '../../src/blobs/limits.ts'
import { digest } from '../support/data.js'

/** Writes `{ 'a/b.txt': content }` under a folder. */
export function writeTree(root, files) {
  for (const [path, content] of Object.entries(files)) {
    mkdirSync(dirname(join(root, path)), { recursive: true })
    writeFileSync(join(root, path), content)
  }
  return root
}

/** Every name, type, mode, time, target and content under a path, one line each. */
export function snapshot(path, name = '.') {
  const stats = lstatSync(path, { bigint: true })
  const line = `${name} ${stats.mode.toString(8)} ${stats.mtimeNs / 1000n}`
  if (stats.isSymbolicLink()) return [`${line} -> ${readlinkSync(path, 'latin1')}`]
  if (!stats.isDirectory()) return [`${line} ${digest(readFileSync(path))}`]
  const under = (child) => Buffer.concat([Buffer.from(path), Buffer.from('/'), child])
  const children = readdirSync(path, 'buffer').sort(Buffer.compare)
  return [line, ...children.flatMap((child) => snapshot(under(child), `${name}/${child.toString('latin1')}`))]
}

/** The bytes that a peer has sent or received for users' data so far. */
function moved(peer, way) {
  const protocols = Object.entries(peer.traffic()).filter(([name]) => name !== 'ledger')
  return protocols.reduce((total, [, counts]) => total + counts[way], 0)
}

export async function movedBy(peer, way, work) {
  const before = moved(peer, way)
  await work()
  return moved(peer, way) - before
}

/** Options that cancel a call once it has done this share of its work. */
export function stoppingAt(share) {
  const controller = new AbortController()
  const onProgress = ({ done, total }) => done >= share * total && controller.abort()
  return { signal: controller.signal, onProgress }
}

/** What a put buys at once, on 4 shards and fewer than five peers. */
export const PART_BYTES = { blob: segmentBytes(4), chunks: 4 * MiB, archive: 2 * MiB }

/** A source that pauses a little after so many bytes. `paused` resolves once those are stored, give or take a few chunks. */
export function pausingAfter(bytes, count) {
  const [paused, resumed] = [deferred(), deferred()]
  async function* source() {
    yield bytes.subarray(0, count + 100_000)
    await resumed.promise
    yield bytes.subarray(count + 100_000)
  }
  const onProgress = ({ done }) => done >= count - 100_000 && paused.resolve()
  return {
    source: source(),
    onProgress,
    paused: paused.promise,
    resume: resumed.resolve,
    fail: resumed.reject,
  }
}

export function breakingAfter(bytes, count) {
  const { source, onProgress, paused, fail } = pausingAfter(bytes, count)
  void paused.then(() => fail(new Error('The source broke')))
  return { source, onProgress }
}

export function creditsOf(peer) {
  const { balance, allowance } = peer.info().credits
  return balance + allowance
}

export function piecesOn(net) {
  return net.peers.reduce((total, _peer, index) => total + net.at(index).running.pieces.usage.count, 0)
}
