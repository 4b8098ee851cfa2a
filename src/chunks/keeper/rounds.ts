import { atMost } from '../../base/signals.ts'
import type { Ledger } from '../../ledger/ledger.ts'
import type { ServiceContext } from '../../ledger/service.ts'
import { leases, leasesSold } from '../ledger/records.ts'
import { callRound, currentRound, ROUND_PURPOSE, roundInput } from '../ledger/rounds.ts'

const ROUND_MS = 60 * 60_000

export async function hasLiveLease(ledger: Ledger): Promise<boolean> {
  if (leasesSold(ledger.state) === 0) return false
  for await (const [, lease] of ledger.scan(leases)) if (leases.isLive(ledger.state, lease)) return true
  return false
}

/** Adds this peer's share to the beacon of the next round, if it is a member that has not yet. */
export async function callForRound({ ledger, signer }: ServiceContext, signal: AbortSignal): Promise<void> {
  if (!mayCall(ledger, signer.publicKey)) return
  const { committee } = ledger
  const number = currentRound(ledger.state).number + 1
  const { proof } = signer.draw(ROUND_PURPOSE, roundInput(committee, number))
  await ledger.submit(callRound, { epoch: committee.epoch, number, proof }, signal)
}

/** A member calls for a round when the last is an hour old and there are chunks, or when an honest member has. */
export function keepRoundsGoing(context: ServiceContext): void {
  const { ledger, signer, tasks } = context
  const isDue = (): boolean => leasesSold(ledger.state) > 0 && mayCall(ledger, signer.publicKey)
  tasks.whenever(ledger.updates, isDue, 'calling for a sync round', async (signal) => {
    const { number } = currentRound(ledger.state)
    const isOver = (): boolean => currentRound(ledger.state).number !== number
    const isWanted = (): boolean => ledger.committee.includesHonest(callers(ledger))
    await atMost(ROUND_MS, signal, (limited) => ledger.updates.until(() => isOver() || isWanted(), limited))
    if ((isWanted() || (await hasLiveLease(ledger))) && !isOver()) await callForRound(context, signal)
  })
}

function callers({ state }: Ledger): number[] {
  return currentRound(state).shares.map(({ member }) => member)
}

function mayCall(ledger: Ledger, self: Uint8Array): boolean {
  const member = ledger.committee.indexOf(self)
  return member !== undefined && !callers(ledger).includes(member)
}
