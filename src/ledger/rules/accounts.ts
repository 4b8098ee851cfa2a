import { concat, toHex } from '../../base/bytes.ts'
import { ensure } from '../../base/errors.ts'
import { KEY_BYTES } from '../../crypto/keys.ts'
import { isWorkDone } from '../../crypto/work.ts'
import { Account, Credits, Transfer, Work } from '../../generated/ledger-state.ts'
import type { CallType } from '../module.ts'
import { type Draft, type State, Table } from '../state.ts'
import { currentEpoch } from './committee.ts'

export const accounts = new Table('account', Account)

// Stake can still be penalised in the epoch of the request, and stays until the next has taken over.
const UNSTAKING_EPOCHS = 2

export function accountOf(state: State, key: Uint8Array): Account {
  const account = accounts.getOrBlank(state, toHex(key))
  if (account.unstaking === 0 || currentEpoch(state).number < account.unstakedInEpoch) return account
  return { ...account, balance: account.balance + account.unstaking, unstaking: 0, unstakedInEpoch: 0 }
}

export function updateAccount(draft: Draft, key: Uint8Array, change: (account: Account) => void): void {
  const account = accountOf(draft, key)
  change(account)
  accounts.set(draft, toHex(key), account)
}

export function withdraw(account: Account, amount: number): void {
  ensureAmount(amount)
  ensure(
    amount <= account.balance,
    'NO_CREDIT',
    `This needs ${amount} credits and the balance is ${account.balance}; a starter allowance only buys storage`,
  )
  account.balance -= amount
}

export function startUnstaking(state: State, account: Account, amount: number): void {
  account.stake -= amount
  account.unstaking += amount
  account.unstakedInEpoch = currentEpoch(state).number + UNSTAKING_EPOCHS
}

function ensureAmount(amount: number): void {
  ensure(Number.isSafeInteger(amount) && amount > 0, 'INVALID_INPUT', 'An amount is a whole number above 0')
}

export function openingWork(networkId: Uint8Array, key: Uint8Array): Uint8Array {
  return concat([networkId, key])
}

/** Grants the starter allowance, once, for a proof of work. */
export const openAccount: CallType<Work> = {
  name: 'accounts.open/1',
  payload: Work,
  verify({ nonce }, { sender, verifier, genesis }) {
    const done = isWorkDone(openingWork(verifier.networkId, sender), nonce, genesis.workBits)
    ensure(done, 'UNAUTHORIZED', 'The proof of work is false')
  },
  apply(_, { state, sender, genesis }) {
    updateAccount(state, sender, (account) => {
      if (!account.opened) account.allowance = genesis.starterAllowance
      account.opened = true
    })
  },
}

export const transfer: CallType<Transfer> = {
  name: 'accounts.transfer/1',
  payload: Transfer,
  apply({ to, amount }, { state, sender }) {
    ensure(to.length === KEY_BYTES, 'INVALID_INPUT', 'The recipient is not a peer')
    updateAccount(state, sender, (account) => withdraw(account, amount))
    updateAccount(state, to, (account) => (account.balance += amount))
  },
}

export const stake: CallType<Credits> = {
  name: 'accounts.stake/1',
  payload: Credits,
  apply({ amount }, { state, sender }) {
    updateAccount(state, sender, (account) => {
      withdraw(account, amount)
      account.stake += amount
    })
  },
}

export const unstake: CallType<Credits> = {
  name: 'accounts.unstake/1',
  payload: Credits,
  apply({ amount }, { state, sender }) {
    ensureAmount(amount)
    updateAccount(state, sender, (account) => {
      ensure(
        amount <= account.stake,
        'NO_CREDIT',
        `Cannot unstake ${amount} credits: the stake is ${account.stake}`,
      )
      startUnstaking(state, account, amount)
    })
  },
}
