import { concat, NO_BYTES, toHex, u64 } from '../../base/bytes.ts'
import { Nothing, RawBytes } from '../../base/codec.ts'
import { ensure, present } from '../../base/errors.ts'
import { beaconOf } from '../../consensus/terms.ts'
import { outputOfProof } from '../../crypto/vrf.ts'
import { EndPhase, type Epoch, Phase, Stand } from '../../generated/ledger-state.ts'
import type { BlockContext, CallType, LedgerModule } from '../module.ts'
import { type Draft, Stacks, type State, Table } from '../state.ts'
import { accountOf } from './accounts.ts'
import {
  type Committee,
  committeeOf,
  committees,
  CURRENT,
  currentEpoch,
  ensureEpoch,
  epochs,
} from './committee.ts'
import { settleEpoch } from './payments.ts'
import { isRegisteredIn, rolls, ROLLS_KEPT } from './registry.ts'
import { dealShards } from './shards.ts'

const candidates = new Stacks('candidate', RawBytes)
const standing = new Table('candidate.key', Nothing)

export const COIN_PURPOSE = 'coin'

export function coinInput(committee: Committee): Uint8Array {
  return concat([u64(committee.epoch), committee.record.beacon])
}

export function isEnding({ phase }: Epoch): boolean {
  return phase === Phase.CLOSING || phase === Phase.CHALLENGE
}

export function isStanding(state: State, key: Uint8Array): boolean {
  return standing.get(state, toHex(key)) !== undefined
}

export function recordPass(draft: Draft, member: number): void {
  epochs.update(draft, CURRENT, ({ passed }) => {
    if (!passed.includes(member)) passed.push(member)
  })
}

/** A member calls for the end of a phase. No clock decides it: it ends when a quorum has called. */
export const endPhase: CallType<EndPhase> = {
  name: 'epochs.end-phase/1',
  payload: EndPhase,
  verify({ epoch, phase, proof }, { state, sender, verifier }) {
    if (phase !== Phase.CLOSING) return
    const committee = committeeOf(state, epoch)
    committee.seatOf(sender)
    const output = verifier.verifyDraw(sender, COIN_PURPOSE, coinInput(committee), proof)
    ensure(output !== undefined, 'UNAUTHORIZED', 'The share of the coin is false')
  },
  apply({ epoch: number, phase, time, proof }, { state, sender }) {
    const epoch = ensureEpoch(state, number)
    ensure(epoch.phase === phase, 'WRONG_EPOCH', `The phase is ${epoch.phase}, not ${phase}`)
    ensure(Number.isSafeInteger(time), 'INVALID_INPUT', 'The time is out of range')
    const member = committeeOf(state, number).seatOf(sender)
    if (epoch.voices.some((voice) => voice.member === member)) return
    epoch.voices.push({ member, time, output: phase === Phase.CLOSING ? outputOfProof(proof) : NO_BYTES })
    epochs.set(state, CURRENT, epoch)
  },
}

/** A staker shows, as the epoch ends, that it is online. Shards dealt to absent peers could halt the chain. */
export const stand: CallType<Stand> = {
  name: 'epochs.stand/1',
  payload: Stand,
  apply({ epoch }, { state, sender }) {
    ensure(isEnding(ensureEpoch(state, epoch)), 'WRONG_EPOCH', 'The epoch is not ending')
    ensure(isRegisteredIn(state, sender, epoch), 'UNAUTHORIZED', 'Only a registered peer may stand')
    ensure(accountOf(state, sender).stake > 0, 'NO_CREDIT', 'Only a peer with stake may stand')
    if (isStanding(state, sender)) return
    standing.set(state, toHex(sender), null)
    candidates.push(state, epoch, sender)
  },
}

/** Ends the phase if a quorum has called for that. It runs last in a block, which so lies in one epoch. */
export function advancePhase(
  context: BlockContext,
  committee: Committee,
  modules: readonly LedgerModule[],
): void {
  const { state } = context
  const epoch = currentEpoch(state)
  if (!committee.isQuorum(epoch.voices.map(({ member }) => member))) return
  const enter = (next: Partial<Epoch>): void => epochs.set(state, CURRENT, { ...epoch, voices: [], ...next })
  switch (epoch.phase) {
    case Phase.HANDOVER:
      return enter({ phase: Phase.OPEN })
    case Phase.OPEN:
      return enter({ phase: Phase.CLOSING })
    case Phase.CLOSING:
      return enter({ phase: Phase.CHALLENGE, coin: beaconOf(epoch.voices) })
    case Phase.CHALLENGE: {
      for (const module of modules) module.endEpoch?.(context)
      settleEpoch(state, committee, epoch.passed)
      electCommittee(state, committee, epoch.coin)
      rolls.pop(state, epoch.number - ROLLS_KEPT)
      const startedAt = medianTime(committee, epoch.voices)
      return enter({ number: epoch.number + 1, phase: Phase.HANDOVER, startedAt, coin: NO_BYTES, passed: [] })
    }
  }
}

function electCommittee(state: Draft, outgoing: Committee, beacon: Uint8Array): void {
  const keys = candidates.pop(state, outgoing.epoch)
  for (const key of keys) standing.delete(state, toHex(key))
  const stakers = keys
    .map((key) => ({ key, stake: accountOf(state, key).stake }))
    .filter(({ stake }) => stake > 0)
  const previous = outgoing.record.members
  // With nobody to take over, the data stays where it is.
  const members = stakers.length === 0 ? previous : dealShards(outgoing.totalWeight, stakers, previous)
  committees.set(state, outgoing.epoch + 1, { epoch: outgoing.epoch + 1, members, beacon })
}

/** Honest clocks stand on both sides of the median of a quorum. */
function medianTime(committee: Committee, voices: readonly Epoch.Voice[]): number {
  const times = voices.flatMap(({ member, time }) => Array<number>(committee.weightOf([member])).fill(time))
  return present(times.sort((a, b) => a - b)[Math.floor(times.length / 2)])
}
