import { toHex } from '../../base/bytes.ts'
import { Keys } from '../../generated/ledger-state.ts'
import { currentEpoch } from '../../ledger/rules/committee.ts'
import { registrations, rolls, ROLLS_KEPT } from '../../ledger/rules/registry.ts'
import { type Draft, type State, Table } from '../../ledger/state.ts'

/** By epoch: those on its roll that had left when it ended. Draws are audited later, so this must not change. */
const leavers = new Table('log-leavers', Keys)

/** At the end of an epoch. */
export function noteLeavers(state: Draft): void {
  const epoch = currentEpoch(state).number
  const roll = rolls.all(state, epoch)
  const all = roll.filter((key) => registrations.get(state, toHex(key))?.left)
  if (all.length > 0 && all.length < roll.length) leavers.set(state, epoch, { all })
  leavers.delete(state, epoch - ROLLS_KEPT)
}

/** Who can be a data store: the last complete roll, less its leavers. Epoch 0 has only its own. */
export function rollFor(state: State, epoch: number): Uint8Array[] {
  const gone = new Set(leavers.get(state, epoch - 1)?.all.map(toHex))
  return rolls.all(state, Math.max(0, epoch - 1)).filter((key) => !gone.has(toHex(key)))
}
