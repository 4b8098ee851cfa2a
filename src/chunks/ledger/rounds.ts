import { concat, u64 } from '../../base/bytes.ts'
import { ensure } from '../../base/errors.ts'
import { beaconOf } from '../../consensus/terms.ts'
import { hashFor } from '../../crypto/hash.ts'
import { outputOfProof } from '../../crypto/vrf.ts'
import { CallRound, Round } from '../../generated/chunks-state.ts'
import type { CallType } from '../../ledger/module.ts'
import { type Committee, committeeOf, CURRENT, ensureEpoch } from '../../ledger/rules/committee.ts'
import { type Draft, type State, Table } from '../../ledger/state.ts'

const rounds = new Table('chunk-round', Round)

export const ROUND_PURPOSE = 'sync-round'

export function currentRound(state: State): Round {
  return rounds.getOrBlank(state, CURRENT)
}

/** The round before the current one still has its nonce, so that slow peers can finish it. */
export function nonceOf(state: State, round: number): Uint8Array {
  const { number, beacon, previousBeacon } = currentRound(state)
  ensure(round === number || round === number - 1, 'WRONG_EPOCH', `The sync round is ${number}, not ${round}`)
  return hashFor('snips-nonce', round === number ? beacon : previousBeacon)
}

export function roundInput(committee: Committee, number: number): Uint8Array {
  return concat([u64(committee.epoch), u64(number), committee.record.beacon])
}

export function beginRound(draft: Draft, beacon: Uint8Array): void {
  const ended = currentRound(draft)
  rounds.set(draft, CURRENT, { number: ended.number + 1, beacon, previousBeacon: ended.beacon, shares: [] })
}

/** A member calls for the next round with its share of the beacon. The round begins once a quorum has. */
export const callRound: CallType<CallRound> = {
  name: 'chunks.call-round/1',
  payload: CallRound,
  verify({ epoch, number, proof }, { state, sender, verifier }) {
    const committee = committeeOf(state, epoch)
    committee.seatOf(sender)
    const output = verifier.verifyDraw(sender, ROUND_PURPOSE, roundInput(committee, number), proof)
    ensure(output !== undefined, 'UNAUTHORIZED', 'The share of the beacon is false')
  },
  apply({ epoch, number, proof }, { state, sender }) {
    ensureEpoch(state, epoch)
    const committee = committeeOf(state, epoch)
    const member = committee.seatOf(sender)
    const round = currentRound(state)
    ensure(number <= round.number + 1, 'WRONG_EPOCH', `The next sync round is ${round.number + 1}`)
    if (number <= round.number || round.shares.some((share) => share.member === member)) return
    round.shares.push({ member, output: outputOfProof(proof) })
    if (committee.isQuorum(round.shares.map((share) => share.member)))
      beginRound(state, beaconOf(round.shares))
    else rounds.set(state, CURRENT, round)
  },
}
