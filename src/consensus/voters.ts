import { toHex } from '../base/bytes.ts'
import { present } from '../base/errors.ts'
import { sum } from '../base/lists.ts'
import { byDistance, positionOfPeer } from '../crypto/keyspace.ts'
import type { Verifier } from '../crypto/signatures.ts'
import type { Endorsement } from '../generated/consensus.ts'

export interface Voter {
  readonly key: Uint8Array
  /** Its shards. */
  readonly weight: number
  readonly stake: number
}

/** One epoch's voters, each named by its index. */
export class Voters {
  readonly epoch: number
  readonly members: readonly Voter[]
  readonly totalWeight: number
  /** The most weight that may be dishonest. */
  readonly faults: number
  readonly quorum: number
  readonly #indexes: ReadonlyMap<string, number>
  readonly #successions = new Map<number, number[]>()

  constructor(epoch: number, members: readonly Voter[]) {
    this.epoch = epoch
    this.members = members
    this.totalWeight = sum(members.map(({ weight }) => weight))
    this.faults = Math.floor((this.totalWeight - 1) / 3)
    this.quorum = this.totalWeight - this.faults
    this.#indexes = new Map(members.map(({ key }, index) => [toHex(key), index]))
  }

  get indexes(): number[] {
    return [...this.members.keys()]
  }

  indexOf(key: Uint8Array): number | undefined {
    return this.#indexes.get(toHex(key))
  }

  keyOf(member: number): Uint8Array {
    return present(this.members[member]).key
  }

  /** A member named twice counts once. */
  weightOf(members: Iterable<number>): number {
    return sum([...new Set(members)].map((member) => this.members[member]?.weight ?? 0))
  }

  isQuorum(members: Iterable<number>): boolean {
    return this.weightOf(members) >= this.quorum
  }

  /** Whether `key` is a member, and the others are a quorum without it. */
  canSpare(key: Uint8Array): boolean {
    const own = this.indexOf(key)
    return own !== undefined && this.isQuorum(this.indexes.filter((member) => member !== own))
  }

  /** Whether at least one of them must be honest. */
  includesHonest(members: Iterable<number>): boolean {
    return this.weightOf(members) > this.faults
  }

  /** The leader in round 0, and then the others by their distance from it. */
  proposer(leader: number, round: number): number {
    let succession = this.#successions.get(leader)
    if (succession === undefined) {
      const position = (member: number): Uint8Array => positionOfPeer(this.keyOf(member))
      succession = byDistance(this.indexes, position, position(leader))
      this.#successions.set(leader, succession)
    }
    return present(succession[round % succession.length])
  }

  /** Whether a quorum of distinct members signed `message`, and no signature is false. */
  haveEndorsed(
    verifier: Verifier,
    purpose: string,
    message: Uint8Array,
    endorsements: readonly Endorsement[],
  ): boolean {
    const signers = endorsements.map(({ member }) => member)
    return this.isQuorum(signers) && this.haveSigned(verifier, purpose, message, endorsements)
  }

  /** Whether each is the true signature of another member, however few they are. */
  haveSigned(
    verifier: Verifier,
    purpose: string,
    message: Uint8Array,
    endorsements: readonly Endorsement[],
  ): boolean {
    return (
      new Set(endorsements.map(({ member }) => member)).size === endorsements.length &&
      endorsements.every(({ member, signature }) => {
        const key = this.members[member]?.key
        return key !== undefined && verifier.verify(key, purpose, message, signature)
      })
    )
  }
}
