import { concat, toHex } from '../../base/bytes.ts'
import { Nothing, RawBytes } from '../../base/codec.ts'
import { ensure } from '../../base/errors.ts'
import { isWorkDone } from '../../crypto/work.ts'
import { Register, Registration } from '../../generated/ledger-state.ts'
import type { CallType } from '../module.ts'
import { type Draft, Stacks, type State, Table } from '../state.ts'
import { startUnstaking, updateAccount, withdraw } from './accounts.ts'
import { committeeOf, ensureEpoch } from './committee.ts'

export const registrations = new Table('registration', Registration)
/** The storage peers that registered in each epoch. */
export const rolls = new Stacks('roll', RawBytes)

export const MAX_ADDRESSES = 8
const MAX_LISTED_LENGTH = 256
const MAX_ROLL_LENGTH = 65_536
/** How many past epochs keep their rolls. */
export const ROLLS_KEPT = 3

export function isListable(address: string): boolean {
  return address.length <= MAX_LISTED_LENGTH && /^\/[!-~]+$/.test(address)
}

export function isRegisteredIn(state: State, key: Uint8Array, epoch: number): boolean {
  const registration = registrations.get(state, toHex(key))
  return registration?.epoch === epoch && !registration.left
}

export function enrol(draft: Draft, key: Uint8Array, epoch: number, addresses: string[]): void {
  if (registrations.get(draft, toHex(key))?.epoch !== epoch) {
    ensure(rolls.length(draft, epoch) < MAX_ROLL_LENGTH, 'NO_SPACE', 'The registry is full for this epoch')
    rolls.push(draft, epoch, key)
  }
  registrations.set(draft, toHex(key), { epoch, addresses, left: false })
}

/** The epoch's beacon is part of it, so that nobody can work ahead. */
export function registrationWork(state: State, epoch: number, key: Uint8Array): Uint8Array {
  return concat([committeeOf(state, epoch).record.beacon, key])
}

/** Each coming and going may move the borders between chunks' holders, so a peer comes once an epoch. */
export function hasLeftIn(state: State, key: Uint8Array, epoch: number): boolean {
  const registration = registrations.get(state, toHex(key))
  return registration?.epoch === epoch && registration.left
}

/** Registers a storage peer for this epoch, or changes its addresses. */
export const register: CallType<Register> = {
  name: 'registry.register/1',
  payload: Register,
  verify({ epoch, nonce }, { state, sender, genesis }) {
    const paid =
      genesis.deposit > 0 || isWorkDone(registrationWork(state, epoch, sender), nonce, genesis.workBits)
    ensure(paid, 'UNAUTHORIZED', 'The proof of work is false')
  },
  apply({ epoch, addresses }, { state, sender, genesis }) {
    ensureEpoch(state, epoch)
    ensure(
      !hasLeftIn(state, sender, epoch),
      'WRONG_EPOCH',
      'This peer has left; it may register again in the next epoch',
    )
    ensure(addresses.every(isListable), 'INVALID_INPUT', 'An address is too long or is no multiaddr')
    updateAccount(state, sender, (account) => {
      if (account.deposit === genesis.deposit) return
      withdraw(account, genesis.deposit)
      account.deposit = genesis.deposit
    })
    enrol(state, sender, epoch, addresses)
  },
}

/** Leaves the registry, and unstakes the stake and the deposit. */
export const deregister: CallType<null> = {
  name: 'registry.deregister/1',
  payload: Nothing,
  apply(_, { state, sender }) {
    const registration = registrations.get(state, toHex(sender))
    ensure(registration !== undefined, 'NOT_FOUND', 'This peer is not registered')
    registrations.set(state, toHex(sender), { ...registration, left: true })
    updateAccount(state, sender, (account) => {
      account.stake += account.deposit
      account.deposit = 0
      startUnstaking(state, account, account.stake)
    })
  },
}
