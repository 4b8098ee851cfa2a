import { randomBytes } from 'node:crypto'
import { hashFor } from '../../crypto/hash.ts'
import { byDistance } from '../../crypto/keyspace.ts'
import type { Generation } from '../../generated/kv-state.ts'
import type { Committee } from '../../ledger/rules/committee.ts'
import { faultsAmong, SALT_BYTES, serversFor } from '../generations.ts'
import type { LiveBucket } from '../ledger/records.ts'

export interface Placement {
  bucket: Uint8Array
  move: number
  attempt: number
  /** The t that was asked for, if any. */
  faults: number | undefined
  committee: Committee
  /** Such members are taken last. */
  isDoubtful(member: Uint8Array): boolean
}

function faultsFor(wanted: number | undefined, { members }: Committee): number {
  return Math.min(wanted ?? Infinity, faultsAmong(members.length))
}

/** Each bucket ranks the members in an order of its own, which spreads the load. */
export function newGeneration(placement: Placement): Generation {
  const { bucket, move, attempt, faults, committee } = placement
  const members = committee.members.map(({ key }) => key)
  const servers = byDistance(members, (key) => hashFor('kv-placement', bucket, key), bucket)
    .sort((a, b) => Number(placement.isDoubtful(a)) - Number(placement.isDoubtful(b)))
    .slice(0, serversFor(faultsFor(faults, committee)))
  return { move, attempt, salt: randomBytes(SALT_BYTES), servers }
}

/** Whether servers have left the committee, or it now allows a larger t. */
export function isMisplaced(
  { generation: { servers }, faults: wanted }: LiveBucket,
  committee: Committee,
): boolean {
  const faults = faultsAmong(servers.length)
  const possible = faultsFor(wanted, committee)
  const departed = servers.filter((server) => committee.indexOf(server) === undefined).length
  // A quorum of members is still a better home than a single server.
  return possible > faults || departed > (possible === 0 ? faults : 0)
}
