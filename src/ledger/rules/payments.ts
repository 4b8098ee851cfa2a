import { MiB } from '../../base/bytes.ts'
import { ensure } from '../../base/errors.ts'
import { sum } from '../../base/lists.ts'
import { type Account, DueChange, Treasury } from '../../generated/ledger-state.ts'
import type { Genesis } from '../../generated/ledger.ts'
import type { CallContext } from '../module.ts'
import { type Draft, type State, Table } from '../state.ts'
import { startUnstaking, updateAccount } from './accounts.ts'
import { type Committee, CURRENT, currentEpoch } from './committee.ts'

export const treasury = new Table('treasury', Treasury)
const dueChanges = new Table('treasury.change', DueChange)

export const MAX_EPOCHS_AHEAD = 1000
const PENALTY_DIVISOR = 10
const STRIKES_TO_LOSE_SEAT = 3

/** The price of keeping `storedBytes`, redundancy included. */
export function storageCost(genesis: Genesis, storedBytes: number, epochs: number): number {
  return Math.ceil(storedBytes / MiB) * genesis.pricePerMib * epochs
}

/** Storage ends when `endEpoch` begins. */
export function ensureEndEpoch(state: State, endEpoch: number): void {
  const now = currentEpoch(state).number
  ensure(
    endEpoch > now,
    'EXPIRED',
    `The storage would end with epoch ${endEpoch}, which has begun; buy more epochs`,
  )
  ensure(
    endEpoch - now <= MAX_EPOCHS_AHEAD,
    'INVALID_INPUT',
    `Storage is sold at most ${MAX_EPOCHS_AHEAD} epochs ahead`,
  )
}

/**
 * Charges the sender for the epochs from `paidUntil`, or from now if that is later, up to `endEpoch`.
 * The allowance is spent first, and burnt; what the balance pays is held for those who keep the data.
 */
export function chargeStorage(
  context: CallContext,
  storedBytes: number,
  paidUntil: number,
  endEpoch: number,
): void {
  const { state, sender, genesis } = context
  const now = currentEpoch(state).number
  const startEpoch = Math.max(now, paidUntil)
  const epochs = endEpoch - startEpoch
  if (epochs <= 0) return
  const cost = storageCost(genesis, storedBytes, epochs)
  updateAccount(state, sender, (account) => {
    const available = account.allowance + account.balance
    ensure(
      cost <= available,
      'NO_CREDIT',
      `This storage costs ${cost} credits and ${available} are left; get more by transfer`,
    )
    const paid = Math.max(0, cost - account.allowance)
    account.allowance -= cost - paid
    account.balance -= paid
    if (paid === 0) return

    const perEpoch = Math.floor(paid / epochs)
    treasury.update(state, CURRENT, (funds) => {
      funds.escrow += perEpoch * epochs
      funds.burnt += paid - perEpoch * epochs
      if (startEpoch === now) funds.due += perEpoch
    })
    if (startEpoch > now) dueChanges.update(state, startEpoch, (change) => (change.starting += perEpoch))
    dueChanges.update(state, endEpoch, (change) => (change.ending += perEpoch))
  })
}

/** Pays the members that passed the challenge, by their shards, and penalises the rest. If no quorum passed, an outage is to blame and nobody is penalised. */
export function settleEpoch(state: Draft, committee: Committee, passed: readonly number[]): void {
  const funds = treasury.getOrBlank(state, CURRENT)
  const perShard = Math.floor(funds.due / committee.totalWeight)
  const penalties = committee.members.map(({ key, weight }, member) => {
    let penalty = 0
    updateAccount(state, key, (account) => {
      if (passed.includes(member)) {
        account.balance += perShard * weight
        account.strikes = 0
      } else if (committee.isQuorum(passed)) penalty = penalise(state, account)
    })
    return penalty
  })
  const { starting, ending } = dueChanges.getOrBlank(state, committee.epoch + 1)
  dueChanges.delete(state, committee.epoch + 1)
  treasury.set(state, CURRENT, {
    escrow: funds.escrow - funds.due,
    due: funds.due + starting - ending,
    burnt: funds.burnt + funds.due - perShard * committee.weightOf(passed) + sum(penalties),
  })
}

/** Returns the credits taken. */
function penalise(state: State, account: Account): number {
  const fromStake = Math.ceil(account.stake / PENALTY_DIVISOR)
  const fromUnstaking = Math.ceil(account.unstaking / PENALTY_DIVISOR)
  account.stake -= fromStake
  account.unstaking -= fromUnstaking
  if (++account.strikes >= STRIKES_TO_LOSE_SEAT) startUnstaking(state, account, account.stake)
  return fromStake + fromUnstaking
}
