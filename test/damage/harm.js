// The ways in which a disk, or a person, damages a file.
import {
  cpSync,
  existsSync,
  readdirSync,
  readFileSync,
  rmSync,
  statSync,
  truncateSync,
  writeFileSync,
} from 'node:fs'
import { join } from 'node:path'
import { digest } from '../support/data.js'

export function flipBit(path, share = 0.5, bit = 0) {
  const bytes = readFileSync(path)
  bytes[Math.floor(share * (bytes.length - 1))] ^= 1 << bit
  writeFileSync(path, bytes)
}

export function zeroSector(path, share = 0.5) {
  const bytes = readFileSync(path)
  const start = Math.floor(share * bytes.length)
  writeFileSync(path, bytes.fill(0, start, Math.min(bytes.length, start + 512)))
}

/** Each takes the file, and its namesake or forerunner in an older copy of the folder. */
export const HARMS = {
  'has a flipped bit': (path) => flipBit(path),
  'has a sector of zeros': (path) => zeroSector(path),
  'is cut short': (path) => truncateSync(path, statSync(path).size >> 1),
  'is emptied': (path) => truncateSync(path, 0),
  'is removed': (path) => rmSync(path, { recursive: true }),
  'is an older copy': (path, older) => {
    rmSync(path, { recursive: true })
    cpSync(older, path, { recursive: true })
  },
}

const newest = (dir, pattern) => {
  const names = readdirSync(join(dir, 'index')).filter((name) => pattern.test(name))
  return join(dir, 'index', names.sort().at(-1))
}
const named = (name) => (dir) => join(dir, name)

/** Each finds one file of its kind in a data folder. */
export const KINDS = {
  'the marker': named('holdfast.json'),
  'the identity': named('identity.key'),
  'the record': named('peer.record'),
  'the count of writes': named('index.count'),
  CURRENT: named('index/CURRENT'),
  'the manifest': (dir) => newest(dir, /^MANIFEST/),
  'the log': (dir) => newest(dir, /\.log$/),
  'a table': (dir) => newest(dir, /\.ldb$/),
  'a piece': (dir) =>
    pieceFiles(dir)
      .sort((a, b) => statSync(a).mtimeMs - statSync(b).mtimeMs)
      .at(-1),
}

export function pieceFiles(dir) {
  return filesIn(join(dir, 'pieces'))
}

export function filesIn(dir) {
  if (!existsSync(dir)) return []
  return readdirSync(dir, { recursive: true })
    .sort()
    .map((name) => join(dir, name))
    .filter((path) => statSync(path).isFile())
}

/** Every file's digest, by its path. */
export function contentsOf(dir) {
  return Object.fromEntries(filesIn(dir).map((path) => [path, digest(readFileSync(path))]))
}
