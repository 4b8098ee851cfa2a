import { lstatSync, mkdirSync, readdirSync, readFileSync, readlinkSync, writeFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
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
