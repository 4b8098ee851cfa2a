// Algorithm 5 as functions from one state of a register to the next.
import { equalBytes, NO_BYTES } from '../../base/bytes.ts'
import { sum } from '../../base/lists.ts'
import type { Candidate, Register, Version } from '../../generated/kv.ts'
import { VERSION_OVERHEAD_BYTES } from '../limits.ts'
import { opens } from '../proofs.ts'
import { fieldsOf, highestFirst, isBelow, isDeletion } from '../stamps.ts'

export const BLANK: Register = { label: NO_BYTES, versions: [] }

export function lastStamp({ completed }: Register): Uint8Array {
  return completed?.stamp ?? NO_BYTES
}

/** The versions that no completed write has replaced. */
export function currentVersions(register: Register): Version[] {
  return register.versions.filter(({ stamp }) => !isBelow(stamp, lastStamp(register)))
}

export function hasVersion({ versions }: Register, stamp: Uint8Array): boolean {
  return versions.some((version) => equalBytes(version.stamp, stamp))
}

export function withVersion(register: Register, version: Version): Register {
  return { ...register, versions: highestFirst([...register.versions, version]).reverse() }
}

/** Keeps only the newest `spared` of the versions that have been replaced. */
export function collected(register: Register, spared: number): Register {
  return { ...register, versions: register.versions.slice(Math.max(0, replacedCount(register) - spared)) }
}

export function replacedCount(register: Register): number {
  return register.versions.length - currentVersions(register).length
}

/** The paper's validByHist: the version whose commitment the candidate opens. */
export function provenVersion({ versions }: Register, { stamp, proof }: Candidate): Version | undefined {
  return versions.find((version) => equalBytes(version.stamp, stamp) && opens(proof, version.commitment))
}

/** The write-back: the highest candidate that is valid, by the history or by its MAC, becomes the last write. */
export function writtenBack(
  register: Register,
  candidates: readonly Candidate[],
  hasTrueMac: (candidate: Candidate) => boolean,
): Register {
  for (const candidate of highestFirst(candidates)) {
    if (!isBelow(lastStamp(register), candidate.stamp)) break
    const version = provenVersion(register, candidate)
    // The history's MACs are the writer's own, so tampering spreads no further from here.
    if (version !== undefined) return { ...register, completed: { ...candidate, macs: version.macs } }
    if (hasTrueMac(candidate)) return { ...register, completed: candidate }
  }
  return register
}

/** An overwrite needs no more room than the larger of its two values, and a deleted key needs none. */
export function usageOf(register: Register): { used: number; occupied: number } {
  const stamps = currentVersions(register).map(({ stamp }) => stamp)
  const costOf = (stamp: Uint8Array): number => fieldsOf(stamp).length + VERSION_OVERHEAD_BYTES
  return {
    used: Math.max(0, ...stamps.filter((stamp) => !isDeletion(stamp)).map(costOf)),
    occupied: Math.max(sum(stamps.map(costOf)), register === BLANK ? 0 : VERSION_OVERHEAD_BYTES),
  }
}
