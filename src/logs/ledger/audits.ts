import { equalBytes } from '../../base/bytes.ts'
import { required } from '../../base/codec.ts'
import { ensure } from '../../base/errors.ts'
import { hash } from '../../crypto/hash.ts'
import { Offence, Report } from '../../generated/batch.ts'
import type { CallType, ProofContext } from '../../ledger/module.ts'
import { updateAccount } from '../../ledger/rules/accounts.ts'
import { committeeOf, CURRENT, currentEpoch } from '../../ledger/rules/committee.ts'
import { treasury } from '../../ledger/rules/payments.ts'
import type { State } from '../../ledger/state.ts'
import { claimantOf, ensureClaimSigned, isBacked, parseClaim } from '../chain/roles.ts'
import { areSubnetsBacked, inviterOf, parseFormation } from '../chain/subnets.ts'
import { listsHashOf } from '../records/bundles.ts'
import { isSignedBy, parseTransaction } from '../records/transactions.ts'
import { knownLog, penalties, penaltyKey } from './records.ts'
import { rollFor } from './roll.ts'

const PENALTY_DIVISOR = 100

/** Whom a report accuses, where and when. */
export function accusationOf(
  state: State,
  report: Report,
): { log: Uint8Array; epoch: number; key: Uint8Array } {
  const evidence = required(report.evidence, 'evidence')
  if (report.offence === Offence.FALSE_SUBNET) {
    const { invitation } = parseFormation(evidence)
    return { ...invitation, key: inviterOf(committeeOf(state, invitation.epoch), invitation) }
  }
  const claim = parseClaim(evidence)
  return { ...claim, key: claimantOf(committeeOf(state, claim.epoch), claim) }
}

function proves(report: Report, { state, verifier, sender }: ProofContext): boolean {
  const { offence, approved, control } = report
  const evidence = required(report.evidence, 'evidence')
  const { log, epoch } = accusationOf(state, report)
  const voters = committeeOf(state, epoch)
  voters.seatOf(sender)
  if (offence === Offence.FALSE_SUBNET) {
    const pools = {
      voters,
      roll: rollFor(state, epoch),
      replication: knownLog(state, log).charter.replication,
    }
    return !areSubnetsBacked(verifier, pools, parseFormation(evidence))
  }
  ensureClaimSigned(verifier, voters, evidence)
  const claim = parseClaim(evidence)
  if (offence === Offence.FALSE_ROLE) return !isBacked(verifier, voters, claim)
  return (
    claim.recipient === undefined &&
    equalBytes(claim.approved, hash(approved)) &&
    listsHashOf(approved, control) &&
    !isSignedBy(verifier, parseTransaction(control).producer, control)
  )
}

/** Burns a hundredth of a member's stake, once for each kind of offence and epoch. Its own signature convicts it. */
export const reportOffence: CallType<Report> = {
  name: 'logs.report/1',
  payload: Report,
  verify(report, context) {
    ensure(proves(report, context), 'UNAUTHORIZED', 'The evidence shows no offence')
  },
  apply(report, { state, sender }) {
    const { log, epoch, key } = accusationOf(state, report)
    ensure(currentEpoch(state).number <= epoch + 1, 'WRONG_EPOCH', 'The offence is too old')
    const entry = penaltyKey(epoch, key, report.offence)
    if (penalties.get(state, entry) !== undefined) return
    let credits = 0
    updateAccount(state, key, (account) => {
      for (const part of ['stake', 'unstaking'] as const) {
        const taken = Math.ceil(account[part] / PENALTY_DIVISOR)
        account[part] -= taken
        credits += taken
      }
    })
    treasury.update(state, CURRENT, (funds) => (funds.burnt += credits))
    penalties.set(state, entry, { epoch, log, reporter: sender, credits })
  },
}
