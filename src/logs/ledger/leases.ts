import { equalBytes, MiB } from '../../base/bytes.ts'
import { RawBytes, required } from '../../base/codec.ts'
import { ensure } from '../../base/errors.ts'
import { MAX_TERM_BLOCKS } from '../../consensus/terms.ts'
import { hashFor } from '../../crypto/hash.ts'
import { KEY_BYTES } from '../../crypto/keys.ts'
import { Charter, Lease, LogRecord } from '../../generated/log-state.ts'
import { REMEMBERED_EPOCHS } from '../../ledger/expiring.ts'
import type { CallContext, CallType } from '../../ledger/module.ts'
import { currentEpoch } from '../../ledger/rules/committee.ts'
import { chargeStorage, ensureEndEpoch } from '../../ledger/rules/payments.ts'
import { MIN_LOG_TERM_BLOCKS } from '../chain/headers.ts'
import { type LiveLog, liveLog, logKey, logs, ownerOf } from './records.ts'
import { schemaAt } from './registry.ts'

export const REPLICATIONS = [3, 5, 7] as const
export const MAX_LOG_BYTES = 2 ** 40
/** What a byte of history takes as a blob, with its listing. */
const HISTORY_FACTOR = 5
/** Even an empty log makes work in every epoch. */
const MIN_CHARGED_BYTES = 16 * MiB

export function logIdOf(charter: Charter): Uint8Array {
  return hashFor('log', Charter.encode(charter))
}

function charge(context: CallContext, { size, replication }: Charter, from: number, until: number): void {
  ensureEndEpoch(context.state, until)
  chargeStorage(context, Math.max(size, MIN_CHARGED_BYTES) * (replication + HISTORY_FACTOR), from, until)
}

function ownLog({ state, sender }: CallContext, log: Uint8Array): LiveLog {
  const record = liveLog(state, log)
  ensure(
    equalBytes(ownerOf(record.charter), sender),
    'UNAUTHORIZED',
    'Only its owner can extend or retire a log',
  )
  return record
}

function checkCharter({ salt, replication, termBlocks, producers, size }: Charter, sender: Uint8Array): void {
  const isSound =
    salt.length <= KEY_BYTES &&
    REPLICATIONS.some((allowed) => allowed === replication) &&
    termBlocks >= MIN_LOG_TERM_BLOCKS &&
    termBlocks <= MAX_TERM_BLOCKS &&
    size > 0 &&
    size <= MAX_LOG_BYTES &&
    producers.every(({ length }) => length === KEY_BYTES)
  ensure(isSound, 'INVALID_INPUT', "A log's replication, term, size or producers are out of range")
  ensure(equalBytes(required(producers[0], 'owner'), sender), 'UNAUTHORIZED', 'The owner must be the sender')
}

/** Onboards an app. Only the charter and the end are read from the payload. */
export const createLog: CallType<LogRecord> = {
  name: 'logs.create/1',
  payload: LogRecord,
  apply({ charter: given, endEpoch }, context) {
    const { state, sender } = context
    const charter = required(given, 'charter')
    checkCharter(charter, sender)
    schemaAt(state, charter.schemaUri)
    const key = logKey(logIdOf(charter))
    ensure(logs.get(state, key) === undefined, 'INVALID_INPUT', 'That log exists already')
    const epoch = currentEpoch(state).number
    // Or a log that the ledger has forgotten could be made again, and its old blocks would pass for new ones.
    const isRecent = charter.epoch <= epoch && epoch < charter.epoch + REMEMBERED_EPOCHS
    ensure(isRecent, 'WRONG_EPOCH', "The log's charter is not of a recent epoch")
    charge(context, charter, 0, endEpoch)
    logs.set(state, key, { charter, endEpoch, retired: false, epoch, formerEpoch: epoch, closedHeight: 0 })
  },
}

export const extendLog: CallType<Lease> = {
  name: 'logs.extend/1',
  payload: Lease,
  apply({ log, endEpoch }, context) {
    const record = ownLog(context, log)
    if (endEpoch <= record.endEpoch) return
    charge(context, record.charter, record.endEpoch, endEpoch)
    logs.set(context.state, logKey(log), { ...record, endEpoch })
  },
}

/** Ends a log now. Nothing is refunded. */
export const retireLog: CallType<Uint8Array> = {
  name: 'logs.retire/1',
  payload: RawBytes,
  apply(log, context) {
    const { state } = context
    const endEpoch = currentEpoch(state).number
    logs.set(state, logKey(log), { ...ownLog(context, log), retired: true, endEpoch })
  },
}
