import { concat, equalBytes, toHex, u64 } from '../base/bytes.ts'
import { HASH_BYTES } from '../crypto/hash.ts'
import type { Signer, Verifier } from '../crypto/signatures.ts'
import { type Certificate, Step, type Vote } from '../generated/consensus.ts'
import type { Voters } from './voters.ts'

/** One decision to be made. Every vote is bound to it. */
export interface Slot {
  /** 32 bytes that name the chain. */
  readonly chain: Uint8Array
  readonly height: number
  readonly voters: Voters
}

const PURPOSE = { [Step.PREVOTE]: 'prevote', [Step.PRECOMMIT]: 'precommit' }

function statement({ chain, voters, height }: Slot, round: number, valueId: Uint8Array): Uint8Array {
  return concat([chain, u64(voters.epoch), u64(height), u64(round), valueId])
}

export function signVote(signer: Signer, slot: Slot, round: number, step: Step, valueId: Uint8Array): Vote {
  return { round, step, valueId, signature: signer.sign(PURPOSE[step], statement(slot, round, valueId)) }
}

export function isTrueVote(verifier: Verifier, slot: Slot, voter: number, vote: Vote): boolean {
  if (vote.valueId.length > HASH_BYTES) return false
  const signed = statement(slot, vote.round, vote.valueId)
  return verifier.verify(slot.voters.keyOf(voter), PURPOSE[vote.step], signed, vote.signature)
}

export function certifies(
  verifier: Verifier,
  slot: Slot,
  step: Step,
  valueId: Uint8Array,
  { round, votes }: Certificate,
): boolean {
  return slot.voters.haveEndorsed(verifier, PURPOSE[step], statement(slot, round, valueId), votes)
}

/** What a quorum voted for. An empty `valueId` means against. */
export interface Majority {
  valueId: Uint8Array
  certificate: Certificate
}

/** The checked votes of one step of one round. Only a member's first vote counts. */
export class Tally {
  majority: Majority | undefined
  readonly #voters: Voters
  readonly #votes = new Map<number, Vote>()
  readonly #weights = new Map<string, number>()

  constructor(voters: Voters) {
    this.#voters = voters
  }

  has(member: number): boolean {
    return this.#votes.has(member)
  }

  add(voter: number, vote: Vote): void {
    if (this.has(voter)) return
    const { valueId, round } = vote
    const weight = (this.#weights.get(toHex(valueId)) ?? 0) + this.#voters.weightOf([voter])
    this.#votes.set(voter, vote)
    this.#weights.set(toHex(valueId), weight)
    if (this.majority !== undefined || weight < this.#voters.quorum) return
    const votes = [...this.#votes]
      .filter(([, other]) => equalBytes(other.valueId, valueId))
      .map(([member, { signature }]) => ({ member, signature }))
    this.majority = { valueId, certificate: { round, votes } }
  }
}
