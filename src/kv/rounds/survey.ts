import { equalBytes, NO_BYTES, toHex } from '../../base/bytes.ts'
import { ensure } from '../../base/errors.ts'
import { HASH_BYTES } from '../../crypto/hash.ts'
import type { Listing } from '../../generated/kv.ts'
import { OVERDRAFT, VERSION_OVERHEAD_BYTES } from '../limits.ts'
import { ENTRIES_PER_PAGE, list } from '../protocol.ts'
import { isStamp } from '../stamps.ts'
import { quorumOf, quorumRound, type Servers } from './round.ts'

export interface Subject {
  /** The bucket's, which bounds what a liar can list. */
  size: number
  /** The key that a label holds, if it is the register's true label. */
  nameOf(register: Uint8Array, label: Uint8Array): string | undefined
}

export interface Sighting {
  register: Uint8Array
  label: Uint8Array
  name: string
  /** Set if a whole quorum reports this last write. A read would then have found it too. */
  settled?: Uint8Array
}

/** Every register with a write that was completed or read before this call, and perhaps some more. */
export async function survey(servers: Servers, subject: Subject): Promise<Sighting[]> {
  const sightings = new Map<string, Sighting>()
  const reports = new Map<string, { stamp: Uint8Array; by: Set<number> }[]>()
  let isOver = false

  const note = (server: number, { register, label, stamp }: Listing.Entry): void => {
    const key = toHex(register)
    const name =
      sightings.has(key) || register.length !== HASH_BYTES ? undefined : subject.nameOf(register, label)
    if (name !== undefined) sightings.set(key, { register, label, name })
    const sighting = sightings.get(key)
    if (sighting === undefined || !isStamp(stamp)) return
    const known = reports.get(key) ?? []
    const report = known.find((other) => equalBytes(other.stamp, stamp)) ?? { stamp, by: new Set<number>() }
    if (known.some(({ by }) => by.has(server))) return
    if (report.by.add(server).size === 1) reports.set(key, [...known, report])
    if (report.by.size === quorumOf(servers.count)) sighting.settled = stamp
  }

  // Each server is paged through on its own, so that none can set the pace of the others.
  const pageThrough = async (server: number): Promise<void> => {
    const maxEntries = (OVERDRAFT.writeBack * subject.size) / VERSION_OVERHEAD_BYTES
    for (let listed = 0, after = NO_BYTES; !isOver; listed += ENTRIES_PER_PAGE) {
      ensure(listed <= maxEntries, 'TOO_LARGE', 'A server lists more keys than the bucket can hold')
      const { entries } = await servers.call(server, list, { register: after })
      for (const entry of entries) note(server, entry)
      if (entries.length < ENTRIES_PER_PAGE) return
      after = entries.at(-1)?.register ?? after
    }
  }

  await quorumRound(servers.count, pageThrough).finally(() => (isOver = true))
  return [...sightings.values()]
}
