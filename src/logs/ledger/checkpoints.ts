import { equalBytes } from '../../base/bytes.ts'
import { required } from '../../base/codec.ts'
import { ensure } from '../../base/errors.ts'
import { type Checkpoint, FinalHeader, KeepTerm, TermRef } from '../../generated/log-state.ts'
import type { CallContext, CallType } from '../../ledger/module.ts'
import { committeeOf, currentEpoch } from '../../ledger/rules/committee.ts'
import type { State } from '../../ledger/state.ts'
import { blockIdOf, ensureCertified, parseHeader } from '../chain/blocks.ts'
import { copyChecked, isAttested } from '../chain/receipts.ts'
import { checkpointKey, checkpoints, type LiveLog, liveLog, logKey, logs, ownerOf } from './records.ts'

/**
 * Makes a certified blob last until `endEpoch` for `owner`, who has paid, and repays its writer.
 * Returns whether such a blob is kept.
 */
export type HoldBlob = (
  context: CallContext,
  owner: Uint8Array,
  blobId: Uint8Array,
  endEpoch: number,
) => boolean

export interface HistoryCalls {
  keepTerm: CallType<KeepTerm>
  renewTerm: CallType<TermRef>
}

/** One is enough, but a member that was slow to write its own should also be repaid. */
const MAX_COPIES = 3

/** A committee that has closed a chain can add nothing to it. */
export function ensureInOffice(record: LiveLog, { epoch, height }: { epoch: number; height: number }): void {
  const holds = height > record.closedHeight ? epoch === record.epoch : epoch < record.epoch
  ensure(holds, 'WRONG_EPOCH', `The committee of epoch ${epoch} did not run the log at height ${height}`)
}

/** Records a finished term. A closing block also hands the chain to the present committee. */
export const recordTerm: CallType<FinalHeader> = {
  name: 'logs.checkpoint/1',
  payload: FinalHeader,
  verify(final, { state, verifier }) {
    ensureCertified(verifier, committeeOf(state, parseHeader(final.header).epoch), final)
  },
  apply(final, { state }) {
    const header = parseHeader(final.header)
    const { log, epoch, height, termRoot } = header
    const record = liveLog(state, log)
    const key = checkpointKey(log, header.termStart)
    ensure(header.endsTerm, 'INVALID_INPUT', 'The block ends no term')
    ensureInOffice(record, header)
    if (checkpoints.get(state, key) !== undefined) return
    const { endEpoch } = record
    const blockId = blockIdOf(final.header)
    checkpoints.set(state, key, { epoch, lastHeight: height, blockId, termRoot, endEpoch, copies: [] })
    if (!header.closing || epoch !== record.epoch) return
    const now = currentEpoch(state).number
    ensure(now > epoch, 'WRONG_EPOCH', `Epoch ${epoch} has not ended`)
    logs.set(state, logKey(log), { ...record, epoch: now, formerEpoch: epoch, closedHeight: height })
  },
}

export function checkpointOf(state: State, { log, termStart }: TermRef): Checkpoint {
  const checkpoint = checkpoints.get(state, checkpointKey(log, termStart))
  ensure(checkpoint !== undefined, 'NOT_FOUND', 'The term has no checkpoint')
  return checkpoint
}

/** The calls by which a log's lease pays for its history. */
export function historyCalls(holdBlob: HoldBlob): HistoryCalls {
  return {
    // The ledger cannot see into a blob, so it takes the word of witnesses that have read the copy.
    keepTerm: {
      name: 'logs.keep/1',
      payload: KeepTerm,
      verify({ copy: given, receipts }, { state, verifier, sender }) {
        const copy = required(given, 'copy')
        ensure(
          equalBytes(copy.writer, sender) &&
            isAttested(verifier, committeeOf(state, copy.epoch), copyChecked(copy), receipts),
          'UNAUTHORIZED',
          "Too few members have witnessed the sender's copy",
        )
      },
      apply(payload, context) {
        const { state } = context
        const copy = required(payload.copy, 'copy')
        const { log, termStart, writer, volumes } = copy
        const { charter, endEpoch, epoch, formerEpoch } = liveLog(state, log)
        ensure([epoch, formerEpoch].includes(copy.epoch), 'WRONG_EPOCH', 'The witnesses are not in office')
        const checkpoint = checkpointOf(state, copy)
        const { copies } = checkpoint
        ensure(
          copies.length < MAX_COPIES && !copies.some((other) => equalBytes(other.writer, writer)),
          'INVALID_INPUT',
          'The term is kept already',
        )
        // The writer may have deleted a blob since it was read.
        ensure(
          volumes.every(({ blobId }) => holdBlob(context, ownerOf(charter), blobId, endEpoch)),
          'NOT_FOUND',
          "A copy's blobs must be stored first",
        )
        copies.push({ writer, volumes })
        checkpoints.set(state, checkpointKey(log, termStart), checkpoint)
      },
    },

    /** Brings a term up to the end of a lease that was extended. */
    renewTerm: {
      name: 'logs.renew/1',
      payload: TermRef,
      apply(term, context) {
        const { state } = context
        const { charter, endEpoch } = liveLog(state, term.log)
        const checkpoint = checkpointOf(state, term)
        // A copy that is lost must not keep the others from being renewed.
        for (const { blobId } of checkpoint.copies.flatMap(({ volumes }) => volumes))
          holdBlob(context, ownerOf(charter), blobId, endEpoch)
        checkpoints.set(state, checkpointKey(term.log, term.termStart), { ...checkpoint, endEpoch })
      },
    },
  }
}
