// What only the holder of a bucket's write token may do carries the bucket's signature.
import { toBase64Url } from '../../base/bytes.ts'
import { type Codec, decode } from '../../base/codec.ts'
import { ensure } from '../../base/errors.ts'
import type { Signer, Verifier } from '../../crypto/signatures.ts'
import { BucketRecord, Signed } from '../../generated/kv-state.ts'
import type { CallContext, CallType } from '../../ledger/module.ts'
import { buckets } from './records.ts'

export const GRANT_PURPOSE = 'kv-grant'

export function signed(signer: Signer, purpose: string, body: Uint8Array): Signed {
  return { bucket: signer.publicKey, body, signature: signer.sign(purpose, body) }
}

export function ensureSigned(verifier: Verifier, purpose: string, { bucket, body, signature }: Signed): void {
  ensure(
    verifier.verify(bucket, purpose, body, signature),
    'UNAUTHORIZED',
    "This needs the bucket's write token",
  )
}

/** A call that needs the bucket's signature, whoever sends it. */
export interface WriterCall<T> extends CallType<Signed> {
  readonly body: Codec<T>
}

export function writerCall<T>(
  name: string,
  body: Codec<T>,
  change: (body: T, bucket: Uint8Array, context: CallContext) => BucketRecord,
): WriterCall<T> {
  return {
    name,
    body,
    payload: Signed,
    verify: (call, { verifier }) => ensureSigned(verifier, name, call),
    apply(call, context) {
      const record = change(decode(body, call.body, name), call.bucket, context)
      buckets.set(context.state, toBase64Url(call.bucket), record)
    },
  }
}
