import { toBase64Url } from '../../base/bytes.ts'
import { ensure, present } from '../../base/errors.ts'
import type { Offence } from '../../generated/batch.ts'
import { type Charter, Checkpoint, Identity, LogRecord, Penalty, Schema } from '../../generated/log-state.ts'
import { ExpiringTable } from '../../ledger/expiring.ts'
import { type State, Table } from '../../ledger/state.ts'
import { formatLogId } from '../ids.ts'

/** By public key in hex. */
export const identities = new Table('log-identity', Identity)
/** By URI. */
export const schemas = new Table('log-schema', Schema)
/** By `logKey`. */
export const logs = new ExpiringTable('log', LogRecord, ({ endEpoch }) => endEpoch)
/** By `checkpointKey`. */
export const checkpoints = new ExpiringTable('log-checkpoint', Checkpoint, ({ endEpoch }) => endEpoch)
/** By `penaltyKey`. */
export const penalties = new ExpiringTable('log-penalty', Penalty, ({ epoch }) => epoch + 2)

export type LiveLog = LogRecord & { charter: Charter }

export function logKey(log: Uint8Array): string {
  return toBase64Url(log)
}

export function checkpointKey(log: Uint8Array, termStart: number): string {
  return `${logKey(log)}/${termStart}`
}

export function penaltyKey(epoch: number, offender: Uint8Array, offence: Offence): string {
  return `${epoch}/${toBase64Url(offender)}/${offence}`
}

/** Also a log that has ended. */
export function knownLog(state: State, log: Uint8Array): LiveLog {
  const record = logs.get(state, logKey(log))
  ensure(
    record !== undefined,
    'NOT_FOUND',
    `There is no log ${formatLogId(log)} on this network; check the id`,
  )
  return { ...record, charter: present(record.charter) }
}

export function liveLog(state: State, log: Uint8Array): LiveLog {
  const record = knownLog(state, log)
  ensure(!record.retired, 'EXPIRED', `The log ${formatLogId(log)} was retired by its owner`)
  ensure(
    logs.isLive(state, record),
    'EXPIRED',
    `The log ${formatLogId(log)} expired when epoch ${record.endEpoch} began`,
  )
  return record
}

export function ownerOf({ producers }: Charter): Uint8Array {
  return present(producers[0])
}
