// The predicates of Algorithm 6, for one FILTER round.
import { equalBytes } from '../../base/bytes.ts'
import { hash, HASH_BYTES } from '../../crypto/hash.ts'
import type { Candidate, Filtered } from '../../generated/kv.ts'
import { faultsAmong } from '../generations.ts'
import { entryOf } from '../macs.ts'
import { highestFirst, isBelow } from '../stamps.ts'
import { quorumOf } from './round.ts'

type Answers = ReadonlyMap<number, Filtered>

export interface Safe {
  /** With the MACs that its writer made. */
  candidate: Candidate
  /** Whether it was written back with those MACs, so that every honest server could check it. */
  isIntact: boolean
  /** t + 1 of them, by server. */
  fragments: Map<number, Uint8Array>
}

export class Filtering {
  /** Highest first, and each once. */
  readonly candidates: Candidate[]
  readonly #count: number
  readonly #fragmentChecks = new Map<number, boolean>()

  constructor(candidates: Iterable<Candidate>, count: number) {
    this.candidates = highestFirst(candidates).filter(
      (candidate, at, all) => all.findIndex((other) => isSameCandidate(candidate, other)) === at,
    )
    this.#count = count
  }

  /** The highest stamp that a quorum has not answered below. Having collected a version denies nothing. */
  highest(answers: Answers): Uint8Array | undefined {
    const all = [...answers.values()]
    const denials = (stamp: Uint8Array): number =>
      all.filter((answer) => isBelow(answer.stamp, stamp) && !hasCollected(answer, stamp)).length
    return this.candidates.find(({ stamp }) => denials(stamp) < quorumOf(this.#count))?.stamp
  }

  /** The write with this stamp, if t + 1 servers tell the same of it and have sent true fragments. */
  safe(stamp: Uint8Array, answers: Answers): Safe | undefined {
    const needed = faultsAmong(this.#count) + 1
    // The lowest servers hold the value itself, which needs no decoding.
    const holders = [...answers]
      .filter(([, answer]) => equalBytes(answer.stamp, stamp))
      .sort(([a], [b]) => a - b)
    for (const [, account] of holders) {
      const agreeing = holders.filter(([, answer]) => isSameAccount(answer, account))
      if (agreeing.length < needed) continue
      const fragments = new Map<number, Uint8Array>()
      for (const [server, answer] of agreeing) {
        if (fragments.size < needed && this.#hasTrueFragment(server, answer))
          fragments.set(server, answer.fragment)
      }
      const proven = this.candidates.filter(
        (candidate) =>
          equalBytes(candidate.stamp, stamp) && equalBytes(hash(candidate.proof), account.proofHash),
      )
      if (fragments.size < needed || proven[0] === undefined) continue
      const isIntact = proven.some(({ macs }) => equalBytes(macs, account.macs))
      return { candidate: { ...proven[0], macs: account.macs }, isIntact, fragments }
    }
    return undefined
  }

  #hasTrueFragment(server: number, { fragment, checksums }: Filtered): boolean {
    const isTrue =
      this.#fragmentChecks.get(server) ?? equalBytes(hash(fragment), entryOf(checksums, server, HASH_BYTES))
    this.#fragmentChecks.set(server, isTrue)
    return isTrue
  }
}

export function hasCollected({ stamp: answered, collectedBy }: Filtered, stamp: Uint8Array): boolean {
  return collectedBy !== undefined && isBelow(answered, stamp) && isBelow(stamp, collectedBy.stamp)
}

function isSameCandidate(a: Candidate, b: Candidate): boolean {
  return equalBytes(a.stamp, b.stamp) && equalBytes(a.proof, b.proof) && equalBytes(a.macs, b.macs)
}

function isSameAccount(a: Filtered, b: Filtered): boolean {
  return (
    equalBytes(a.proofHash, b.proofHash) && equalBytes(a.macs, b.macs) && equalBytes(a.checksums, b.checksums)
  )
}
