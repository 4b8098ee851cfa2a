import { createReadStream, fstatSync, readSync, type Stats, statSync, writeSync } from 'node:fs'
import { devNull } from 'node:os'
import type { Readable } from 'node:stream'
import { ensure } from '../base/errors.ts'

const STDIN = 0

/** Node.js gives an empty stream for what it cannot read, which a command would take for empty data. */
export function standardInput(): Readable {
  const stats = fstatSync(STDIN)
  ensure(!stats.isDirectory(), 'INVALID_INPUT', 'Standard input is a folder; only `put PATH` takes one')
  ensure(!wasClosed(stats), 'INVALID_INPUT', `Standard input is closed; for empty data, use < ${devNull}`)
  const isReadable = !stats.isFile() || succeeds(() => readSync(STDIN, Buffer.alloc(1), 0, 1, 0))
  ensure(isReadable, 'INVALID_INPUT', 'Standard input cannot be read; redirect it with <')
  return stats.isBlockDevice() ? createReadStream('', { fd: STDIN }) : process.stdin
}

/** Node.js replaces a closed input with the null device, which unlike a shell it opens for writing too. */
function wasClosed(stats: Stats): boolean {
  if (process.platform === 'win32' || !stats.isCharacterDevice()) return false
  return stats.rdev === statSync(devNull).rdev && succeeds(() => writeSync(STDIN, '\n'))
}

function succeeds(attempt: () => unknown): boolean {
  try {
    attempt()
    return true
  } catch {
    return false
  }
}
