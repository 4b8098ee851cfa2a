import { ensure, present } from '../../base/errors.ts'
import { Voters } from '../../consensus/voters.ts'
import { CommitteeRecord, Epoch } from '../../generated/ledger-state.ts'
import { type State, Table } from '../state.ts'

export const committees = new Table('committee', CommitteeRecord)
export const epochs = new Table('epoch', Epoch)
export const CURRENT = 'current'

/** One epoch's voters, with the shards that each holds. */
export class Committee extends Voters {
  readonly record: CommitteeRecord
  readonly #holders: number[] = []

  constructor(record: CommitteeRecord) {
    super(
      record.epoch,
      record.members.map(({ key, stake, shards }) => ({ key, stake, weight: shards.length })),
    )
    this.record = record
    record.members.forEach(({ shards }, member) => shards.forEach((shard) => (this.#holders[shard] = member)))
  }

  holderOf(shard: number): Uint8Array {
    return this.keyOf(present(this.#holders[shard]))
  }

  /** None for a peer that is no member. */
  shardsOf(key: Uint8Array): readonly number[] {
    return this.record.members[this.indexOf(key) ?? -1]?.shards ?? []
  }

  /** The index of a peer that must be a member. */
  seatOf(key: Uint8Array): number {
    const member = this.indexOf(key)
    ensure(
      member !== undefined,
      'UNAUTHORIZED',
      `Only a member of epoch ${this.epoch}'s committee may do this`,
    )
    return member
  }

  /** Members whose failure alone would halt the network. */
  get dominantMembers(): number[] {
    return this.indexes.filter((member) => this.includesHonest([member]))
  }
}

export function currentEpoch(state: State): Epoch {
  return present(epochs.get(state, CURRENT))
}

export function ensureEpoch(state: State, epoch: number): Epoch {
  const current = currentEpoch(state)
  ensure(current.number === epoch, 'WRONG_EPOCH', `The epoch is ${current.number}, not ${epoch}`)
  return current
}

export function committeeOf(state: State, epoch: number): Committee {
  const record = committees.get(state, epoch)
  ensure(record !== undefined, 'WRONG_EPOCH', `Epoch ${epoch} has not begun`)
  return new Committee(record)
}
