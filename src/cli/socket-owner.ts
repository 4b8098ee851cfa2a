import { readdir, readFile, readlink, realpath } from 'node:fs/promises'
import type { Socket } from 'node:net'
import { join } from 'node:path'
import { INDEX } from '../store/format.ts'

const Column = { local: 1, remote: 2, inode: 9 }

/**
 * Whether process `pid` has both the far end of `socket` and the index of `dir` open. Release 0.1.0 gives no
 * proof, so the kernel is asked. Only Linux tells.
 */
export async function leadsToHolder(socket: Socket, pid: number, dir: string): Promise<boolean> {
  const hex = (port = 0): string => `:${port.toString(16).toUpperCase().padStart(4, '0')}`
  const orNothing = (reading: Promise<string>): Promise<string> => reading.catch(() => '')
  const tables = await Promise.all(
    ['tcp', 'tcp6'].map((name) => orNothing(readFile(`/proc/net/${name}`, 'utf8'))),
  )
  const farEnds = tables
    .flatMap((table) => table.split('\n'))
    .map((row) => row.trim().split(/\s+/))
    .filter((row) => row[Column.local]?.endsWith(hex(socket.remotePort)))
    .filter((row) => row[Column.remote]?.endsWith(hex(socket.localPort)))
    .map((row) => `socket:[${row[Column.inode] ?? ''}]`)
  const descriptors = await readdir(`/proc/${pid}/fd`).catch(() => [])
  const held = await Promise.all(descriptors.map((name) => orNothing(readlink(`/proc/${pid}/fd/${name}`))))
  const lock = await orNothing(realpath(join(dir, INDEX, 'LOCK')))
  return farEnds.length > 0 && lock !== '' && [lock, ...farEnds].every((name) => held.includes(name))
}
