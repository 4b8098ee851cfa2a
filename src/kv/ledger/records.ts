import { toBase64Url } from '../../base/bytes.ts'
import { required } from '../../base/codec.ts'
import { ensure } from '../../base/errors.ts'
import { BucketRecord, Generation } from '../../generated/kv-state.ts'
import { ExpiringTable } from '../../ledger/expiring.ts'
import type { State } from '../../ledger/state.ts'

/** By the bucket's public key in base64url. */
export const buckets = new ExpiringTable('kv-bucket', BucketRecord, ({ endEpoch }) => endEpoch)

export type LiveBucket = BucketRecord & { generation: Generation }

export function liveBucket(state: State, bucket: Uint8Array): LiveBucket {
  const record = buckets.get(state, toBase64Url(bucket))
  ensure(record !== undefined, 'NOT_FOUND', 'This network has no such bucket; check the token and the invite')
  ensure(
    buckets.isLive(state, record),
    'EXPIRED',
    `The bucket was destroyed or its lease ended, in epoch ${record.endEpoch}; create another`,
  )
  return { ...record, generation: required(record.generation, 'generation') }
}
