import { asBuffer, concat, toBase64Url, u64 } from '../../base/bytes.ts'
import { decode, Nothing } from '../../base/codec.ts'
import { ensure } from '../../base/errors.ts'
import { hashFor } from '../../crypto/hash.ts'
import { Pass } from '../../generated/blobs-state.ts'
import { Endorsements } from '../../generated/consensus.ts'
import { Phase } from '../../generated/ledger-state.ts'
import type { Genesis } from '../../generated/ledger.ts'
import type { BlockContext, CallType } from '../../ledger/module.ts'
import { committeeOf, CURRENT, currentEpoch, ensureEpoch } from '../../ledger/rules/committee.ts'
import { isEnding, recordPass } from '../../ledger/rules/epochs.ts'
import type { State } from '../../ledger/state.ts'
import { blobs, census, censusEndings, isKept, MEASURES, membersOf, withVoice } from './records.ts'

export const CONFIRMATION = 'challenge-passed'
const MAX_DOUBLINGS = 32

/** What a member signs once another has shown it every challenged symbol. */
export function confirmation(epoch: number, prover: Uint8Array): Uint8Array {
  return concat([u64(epoch), prover])
}

export function sampleSize(state: State, genesis: Genesis): number {
  return genesis.challengeSample * 2 ** census.getOrBlank(state, CURRENT).doublings
}

/**
 * Whether members must not serve this blob now: before the coin is drawn, any that might be
 * challenged, and afterwards those that are. Each is picked alone, so that no list is needed,
 * with its share of the count or of the bytes: by count alone, tiny blobs could hide the large ones.
 */
export function isChallenged(state: State, genesis: Genesis, blobId: Uint8Array): boolean {
  const epoch = currentEpoch(state)
  if (!isEnding(epoch)) return false
  const blob = blobs.get(state, toBase64Url(blobId))
  if (!isKept(state, blob) || blob.certifiedEpoch >= epoch.number) return false
  if (epoch.phase === Phase.CLOSING) return true
  const uniform = asBuffer(hashFor('challenge-sample', epoch.coin, blobId)).readBigUInt64BE()
  return Object.entries(MEASURES).some(([measure, amountOf]) => {
    const total = BigInt(census.getOrBlank(state, measure).challengeable)
    return uniform * total < (BigInt(sampleSize(state, genesis)) * BigInt(amountOf(blob))) << 64n
  })
}

export const passChallenge: CallType<Pass> = {
  name: 'blobs.pass/1',
  payload: Pass,
  verify({ epoch, confirmations }, { state, sender, verifier }) {
    const { all } = decode(Endorsements, confirmations, 'confirmations')
    const holds = committeeOf(state, epoch).haveEndorsed(
      verifier,
      CONFIRMATION,
      confirmation(epoch, sender),
      all,
    )
    ensure(holds, 'UNAUTHORIZED', 'No quorum has confirmed this member')
  },
  apply({ epoch }, { state, sender }) {
    ensure(ensureEpoch(state, epoch).phase === Phase.CHALLENGE, 'WRONG_EPOCH', 'No challenge is under way')
    recordPass(state, committeeOf(state, epoch).seatOf(sender))
  },
}

/** A member has itself failed to read a certified blob. */
export const complain: CallType<null> = {
  name: 'blobs.complain/1',
  payload: Nothing,
  apply(_, { state, sender }) {
    const epoch = currentEpoch(state).number
    const member = committeeOf(state, epoch).seatOf(sender)
    census.update(
      state,
      CURRENT,
      (totals) => (totals.complainers = withVoice(totals.complainers, epoch, member)),
    )
  },
}

/** Counts the next epoch's blobs. If reads failed although a quorum passed, the sample was too small. */
export function closeCensus({ state }: BlockContext): void {
  const { number, passed } = currentEpoch(state)
  const committee = committeeOf(state, number)
  for (const measure of Object.keys(MEASURES)) {
    const ending = `${measure}/${number + 1}`
    census.update(state, measure, (totals) => {
      totals.kept -= censusEndings.getOrBlank(state, ending).value
      totals.challengeable = totals.kept
    })
    censusEndings.delete(state, ending)
  }
  census.update(state, CURRENT, (totals) => {
    if (!committee.includesHonest(membersOf(totals.complainers, number))) {
      totals.doublings = Math.max(0, totals.doublings - 1)
    } else if (committee.isQuorum(passed)) totals.doublings = Math.min(MAX_DOUBLINGS, totals.doublings + 1)
  })
}
