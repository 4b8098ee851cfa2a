// How a chunk's group is named and paid for, and what each member holds.
import { concat, equalBytes, toHex, u64 } from '../base/bytes.ts'
import { required } from '../base/codec.ts'
import { ensure } from '../base/errors.ts'
import { cut } from '../coding/buffers.ts'
import { HASH_BYTES, hashFor } from '../crypto/hash.ts'
import type { Lease } from '../generated/archive-state.ts'
import type { GroupName, Stamp } from '../generated/archive.ts'
import { CHUNKS_PER_STRIPE, type Shape } from './shape.ts'

export interface Group extends GroupName {
  shape: Shape
}

export function checkedName<T extends GroupName>(name: T | undefined): T {
  const given = required(name, 'group')
  const fits = given.lease.length === HASH_BYTES && given.chunk.length === HASH_BYTES
  ensure(fits, 'INVALID_INPUT', 'A group is named by two hashes of 32 bytes')
  return given
}

export function keyOfGroup({ lease, chunk }: GroupName): string {
  return `${toHex(lease)}/${toHex(chunk)}`
}

export function keyOfMember(group: GroupName, { name }: { name: string }): string {
  return `${keyOfGroup(group)}/${name}`
}

export function hashOfChunk(chunk: Uint8Array): Uint8Array {
  return hashFor('archive-chunk', chunk)
}

/** Each holder has an index of its own, so repairs need no agreement. */
export function fragmentIndex(chunk: Uint8Array, holder: Uint8Array): Uint8Array {
  return concat([chunk, holder])
}

/** Hashed once more, so that a holder does not learn where the stripe's other chunks lie. */
export function sealsOf(chunks: readonly Uint8Array[]): Uint8Array {
  return concat(chunks.map((chunk) => hashFor('archive-seal', chunk)))
}

export function rootOfSeals(seals: Uint8Array): Uint8Array {
  return hashFor('archive-seals', seals)
}

export function leaseIdOf(owner: Uint8Array, root: Uint8Array, shape: Shape): Uint8Array {
  return hashFor('archive-lease', owner, root, ...[shape.needed, shape.wanted, shape.fragmentBytes].map(u64))
}

export function ensurePaid(stamp: Stamp, lease: Lease): void {
  const seal = sealsOf([stamp.chunk])
  const isPaid =
    stamp.seals.length === CHUNKS_PER_STRIPE * HASH_BYTES &&
    cut(stamp.seals, HASH_BYTES).some((each) => equalBytes(each, seal)) &&
    equalBytes(leaseIdOf(lease.owner, rootOfSeals(stamp.seals), lease), stamp.lease)
  ensure(isPaid, 'UNAUTHORIZED', 'The lease does not cover this chunk')
}
