import { equalBytes, KiB } from '../../base/bytes.ts'
import { ensure } from '../../base/errors.ts'
import { sum } from '../../base/lists.ts'
import { type Checkpoint, FinalHeader, KeepTerm } from '../../generated/log-state.ts'
import type { CallContext, CallType } from '../../ledger/module.ts'
import { committeeOf, currentEpoch } from '../../ledger/rules/committee.ts'
import type { State } from '../../ledger/state.ts'
import { blockIdOf, ensureCertified, parseHeader } from '../chain/blocks.ts'
import { checkpointKey, checkpoints, type LiveLog, liveLog, logKey, logs, ownerOf } from './records.ts'

/**
 * Makes a certified blob last until `endEpoch` for `owner`, who has paid, and repays its writer.
 * Returns its size, or `undefined` if no such blob is kept.
 */
export type HoldBlob = (
  context: CallContext,
  owner: Uint8Array,
  blobId: Uint8Array,
  endEpoch: number,
) => number | undefined

export type HistoryCalls = Record<'keepTerm' | 'renewTerm', CallType<KeepTerm>>

const HEADER_BYTES = 4 * KiB
const HEADER_BYTES_PER_MEMBER = 256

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
    const { log, epoch, height, termRoot, termBytes } = header
    const record = liveLog(state, log)
    const key = checkpointKey(log, header.termStart)
    ensure(header.endsTerm, 'INVALID_INPUT', 'The block ends no term')
    ensureInOffice(record, header)
    if (checkpoints.get(state, key) !== undefined) return
    const { endEpoch } = record
    const blockId = blockIdOf(final.header)
    checkpoints.set(state, key, {
      epoch,
      lastHeight: height,
      blockId,
      termRoot,
      termBytes,
      endEpoch,
      copies: [],
    })
    if (!header.closing || epoch !== record.epoch) return
    const now = currentEpoch(state).number
    ensure(now > epoch, 'WRONG_EPOCH', `Epoch ${epoch} has not ended`)
    logs.set(state, logKey(log), { ...record, epoch: now, formerEpoch: epoch, closedHeight: height })
  },
}

function checkpointOf(state: State, { log, termStart }: KeepTerm): Checkpoint {
  const checkpoint = checkpoints.get(state, checkpointKey(log, termStart))
  ensure(checkpoint !== undefined, 'NOT_FOUND', 'The term has no checkpoint')
  return checkpoint
}

/** The calls by which a log's lease pays for its history. */
export function historyCalls(holdBlob: HoldBlob): HistoryCalls {
  return {
    // The ledger cannot see into a blob, so each member may add one copy, of no more than the term's size.
    keepTerm: {
      name: 'logs.keep/1',
      payload: KeepTerm,
      apply(term, context) {
        const { state, sender } = context
        const { log, termStart, volumes } = term
        const { charter, endEpoch, epoch } = liveLog(state, log)
        const checkpoint = checkpointOf(state, term)
        const makers = committeeOf(state, checkpoint.epoch)
        if (makers.indexOf(sender) === undefined) committeeOf(state, epoch).seatOf(sender)
        const isFirst = !checkpoint.copies.some(({ writer }) => equalBytes(writer, sender))
        ensure(isFirst, 'INVALID_INPUT', 'This member has kept the term already')
        const blocks = checkpoint.lastHeight - termStart + 1
        const overhead = blocks * (HEADER_BYTES + HEADER_BYTES_PER_MEMBER * makers.members.length)
        const sizes = volumes.flatMap(
          ({ blobId }) => holdBlob(context, ownerOf(charter), blobId, endEpoch) ?? [],
        )
        // A blob that came later would be its writer's to delete.
        ensure(
          sizes.length > 0 && sizes.length === volumes.length,
          'NOT_FOUND',
          "A copy's blobs must be stored first",
        )
        const bytes = sum(sizes)
        const fits = volumes.length <= blocks && bytes <= (checkpoint.termBytes * 9) / 8 + overhead
        ensure(fits, 'TOO_LARGE', 'The copy is larger than the term')
        checkpoint.copies.push({ writer: sender, volumes })
        checkpoints.set(state, checkpointKey(log, termStart), checkpoint)
      },
    },

    /** Brings a term up to the end of a lease that was extended. */
    renewTerm: {
      name: 'logs.renew/1',
      payload: KeepTerm,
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
