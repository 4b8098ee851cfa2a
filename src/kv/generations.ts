import { equalBytes, u64 } from '../base/bytes.ts'
import { hashFor } from '../crypto/hash.ts'
import type { Generation } from '../generated/kv-state.ts'
import { MAX_FAULTS } from './limits.ts'

export const SALT_BYTES = 16

export function generationId(bucket: Uint8Array, { move, attempt, salt, servers }: Generation): Uint8Array {
  return hashFor('kv-generation', bucket, u64(move), u64(attempt), salt, ...servers)
}

export function hasId(bucket: Uint8Array, generation: Generation | undefined, id: Uint8Array): boolean {
  return generation !== undefined && equalBytes(generationId(bucket, generation), id)
}

/** The most liars that so many servers can outvote. */
export function faultsAmong(servers: number): number {
  return Math.min(MAX_FAULTS, Math.floor((servers - 1) / 3))
}

export function serversFor(faults: number): number {
  return 3 * faults + 1
}
