import { toBase64Url, toHex } from '../../base/bytes.ts'
import { Nothing, RawBytes, required } from '../../base/codec.ts'
import { ensure } from '../../base/errors.ts'
import { BucketRecord, Generation, Lease } from '../../generated/kv-state.ts'
import type { CallType, LedgerModule } from '../../ledger/module.ts'
import { committeeOf, currentEpoch } from '../../ledger/rules/committee.ts'
import { chargeStorage, ensureEndEpoch } from '../../ledger/rules/payments.ts'
import type { State } from '../../ledger/state.ts'
import { faultsAmong, hasId, SALT_BYTES, serversFor } from '../generations.ts'
import { MAX_BUCKET_BYTES, MAX_FAULTS, MIN_BUCKET_BYTES } from '../limits.ts'
import { buckets, liveBucket } from './records.ts'
import { writerCall } from './signing.ts'

/** Fragments take (3t + 1) / (t + 1) times a value's size, and a move may raise t. */
const REDUNDANCY = 3

/** Its servers must be 3t + 1 members. The last epoch's count too, since the call may cross an epoch's end. */
function checkGeneration(state: State, { salt, servers }: Generation): void {
  const distinct = new Set(servers.map(toHex)).size
  ensure(
    salt.length === SALT_BYTES &&
      distinct === servers.length &&
      distinct === serversFor(faultsAmong(distinct)),
    'INVALID_INPUT',
    'A generation needs a salt and 3t + 1 different servers',
  )
  const { number } = currentEpoch(state)
  const recent = [number, Math.max(0, number - 1)].map((epoch) => committeeOf(state, epoch))
  const areMembers = servers.every((server) =>
    recent.some((committee) => committee.indexOf(server) !== undefined),
  )
  ensure(areMembers, 'WRONG_EPOCH', "A bucket's servers must be members of the committee")
}

function checkLease(state: State, { size, endEpoch }: Pick<Lease, 'size' | 'endEpoch'>): void {
  ensureEndEpoch(state, endEpoch)
  ensure(
    size >= MIN_BUCKET_BYTES && size <= MAX_BUCKET_BYTES,
    'INVALID_INPUT',
    `A bucket's size is from ${MIN_BUCKET_BYTES} to ${MAX_BUCKET_BYTES} bytes`,
  )
}

export const createBucket = writerCall('kv.create/1', BucketRecord, (record, bucket, context) => {
  const { state } = context
  const generation = required(record.generation, 'generation')
  ensure(buckets.get(state, toBase64Url(bucket)) === undefined, 'INVALID_INPUT', 'The bucket exists already')
  ensure(generation.move === 0 && record.draft === undefined, 'INVALID_INPUT', 'A new bucket has not moved')
  ensure(
    (record.faults ?? 0) <= MAX_FAULTS,
    'INVALID_INPUT',
    `A bucket tolerates at most ${MAX_FAULTS} faults`,
  )
  checkGeneration(state, generation)
  checkLease(state, record)
  chargeStorage(context, REDUNDANCY * record.size, 0, record.endEpoch)
  return record
})

/** Names the generation that a mover will fill, in place of any earlier draft. Of rivals, the first to come wins. */
export const draftGeneration = writerCall('kv.draft/1', Generation, (draft, bucket, { state }) => {
  const record = liveBucket(state, bucket)
  const isNext =
    draft.move === record.generation.move + 1 && draft.attempt === (record.draft?.attempt ?? 0) + 1
  ensure(isNext, 'WRONG_EPOCH', 'Another writer has begun to move the bucket')
  checkGeneration(state, draft)
  return { ...record, draft }
})

/** A compare-and-swap on the draft's id. Servers keep a draft for as long as this could succeed. */
export const moveBucket = writerCall('kv.move/1', RawBytes, (id, bucket, { state }) => {
  const record = liveBucket(state, bucket)
  ensure(hasId(bucket, record.draft, id), 'WRONG_EPOCH', 'Another writer has taken over the move')
  return { ...record, generation: record.draft, draft: undefined }
})

/** Ends the lease now. Nothing is refunded. */
export const destroyBucket = writerCall('kv.destroy/1', Nothing, (_, bucket, { state }) => ({
  ...liveBucket(state, bucket),
  endEpoch: currentEpoch(state).number,
}))

/** Makes a lease longer or larger. Anyone may pay for that. */
export const extendBucket: CallType<Lease> = {
  name: 'kv.extend/1',
  payload: Lease,
  apply(lease, context) {
    const { state } = context
    const record = liveBucket(state, lease.bucket)
    const size = Math.max(record.size, lease.size)
    const endEpoch = Math.max(record.endEpoch, lease.endEpoch)
    checkLease(state, { size, endEpoch })
    chargeStorage(context, REDUNDANCY * (size - record.size), 0, record.endEpoch)
    chargeStorage(context, REDUNDANCY * size, record.endEpoch, endEpoch)
    buckets.set(state, toBase64Url(lease.bucket), { ...record, size, endEpoch })
  },
}

export const kvModule: LedgerModule = {
  calls: [createBucket, draftGeneration, moveBucket, extendBucket, destroyBucket],
  endBlock: ({ state }) => buckets.sweep(state),
}
