import { toString } from 'uint8arrays/to-string'
import { z } from 'zod'
import { fromHex } from '../../base/bytes.ts'
import { hasCode } from '../../base/errors.ts'
import { scoped } from '../../base/signals.ts'
import { objectIdOf } from '../../blobs/ledger/references.ts'
import { bytesOf, type Source } from '../../files/sources.ts'
import { Epochs } from '../../ledger/lifetimes.ts'
import type { Runtime } from '../../peer/runtime.ts'
import { Refusal } from '../errors.ts'
import { Flag, Whole } from '../routes/routes.ts'

export const ObjectId = z.string().regex(/^0x[\da-f]{1,64}$/i, 'expected 0x and hexadecimal digits')

export const StoreQuery = z.strictObject({
  epochs: Whole.pipe(Epochs).default(1).describe('How long to keep it, counting the current epoch'),
  permanent: Flag.describe('It cannot be deleted before it expires'),
  deletable: Flag.describe('Blobs are deletable unless they are permanent'),
  force: Flag.describe('Never answer alreadyCertified'),
  reuse_resources: Flag.describe("Answer alreadyCertified for the publisher's own deletable copy too"),
  encoding_type: z.literal('RS2').optional(),
  quilt_version: z.enum(['V1', 'v1', '1']).optional(),
  send_object_to: ObjectId.optional().describe('Accepted, but the object stays with the publisher'),
  share: Flag.describe('Also give the object id as sharedBlobObject'),
})
export type StoreQuery = z.output<typeof StoreQuery>

const Operation = z.record(
  z.string(),
  z.object({ encodedLength: z.int(), epochsAhead: z.int().optional(), epochsExtended: z.int().optional() }),
)

export const StoreResult = z.union([
  z.object({
    newlyCreated: z.object({
      blobObject: z.object({
        id: z.string(),
        registeredEpoch: z.int(),
        blobId: z.string(),
        size: z.int(),
        encodingType: z.literal('RS2'),
        certifiedEpoch: z.int(),
        storage: z.object({ id: z.string(), startEpoch: z.int(), endEpoch: z.int(), storageSize: z.int() }),
        deletable: z.boolean(),
      }),
      resourceOperation: Operation,
      cost: z.int(),
      sharedBlobObject: z.string().optional(),
    }),
  }),
  z.object({
    alreadyCertified: z.object({
      blobId: z.string(),
      event: z.object({ txDigest: z.string(), eventSeq: z.string() }).optional(),
      object: z.string().optional(),
      endEpoch: z.int(),
    }),
  }),
])
type StoreResult = z.output<typeof StoreResult>

export function checkStoreQuery({ deletable, permanent, share, send_object_to }: StoreQuery): void {
  const refuse = (message: string, reason: string): Refusal =>
    new Refusal('INVALID_INPUT', message, [400, 'INVALID_ARGUMENT', reason])
  if (deletable && permanent)
    throw refuse('A blob cannot be both deletable and permanent', 'INVALID_BLOB_PERSISTENCE')
  if (share && send_object_to !== undefined)
    throw refuse('Give share or send_object_to, not both', 'MALFORMED_REQUEST')
}

/** Stores bytes as Walrus's publisher does, and describes the outcome in its words. */
export async function storeBlob(
  { files, ledger, signer, tasks }: Runtime,
  source: Source,
  query: StoreQuery,
  { contentType = '', length, signal }: { contentType?: string; length?: number; signal: AbortSignal },
): Promise<{ blobId: string; result: StoreResult }> {
  const { epochs, permanent } = query
  await ledger.freshen(signal)
  const startEpoch = ledger.epoch.number
  const wanted = {
    endEpoch: startEpoch + epochs,
    permanent,
    name: '',
    contentType,
    uploader: files.uploaderFor(length),
    onStored: () => undefined,
  }
  const terms = { ...wanted, storage: files.blobs, size: length, storedSize: length }
  const {
    id: blobId,
    size,
    endEpoch,
    earlier,
  } = await scoped([signal, tasks.signal], (outer) =>
    files.puts.run(terms, outer, (lease, inner) =>
      files.blobs.publish(bytesOf(source, inner), { ...wanted, lease, signal: inner }, { isObject: true }),
    ),
  ).catch((error: unknown) => {
    if (!hasCode(error, 'UNAVAILABLE', 'TIMEOUT')) throw error
    throw new Refusal(error.code, error.message, [504, 'DEADLINE_EXCEEDED', 'INSUFFICIENT_CONFIRMATIONS'])
  })

  const id = objectIdOf(signer.publicKey, blobId)
  if (earlier?.endEpoch === endEpoch && !query.force) {
    const event = { txDigest: toString(fromHex(id.slice(2)), 'base58btc'), eventSeq: '0' }
    if (earlier.permanent) return { blobId, result: { alreadyCertified: { blobId, event, endEpoch } } }
    if (query.reuse_resources && !permanent)
      return { blobId, result: { alreadyCertified: { blobId, object: id, endEpoch } } }
  }
  const { encodedBytes: encodedLength, credits } = files.blobs.bill(size)
  const epochsPaid = endEpoch - (earlier?.endEpoch ?? startEpoch)
  const newlyCreated = {
    blobObject: {
      id,
      registeredEpoch: startEpoch,
      blobId,
      size,
      encodingType: 'RS2' as const,
      certifiedEpoch: ledger.epoch.number,
      storage: { id, startEpoch, endEpoch, storageSize: encodedLength },
      deletable: !permanent && !earlier?.permanent,
    },
    resourceOperation: operationOf(encodedLength, epochsPaid, earlier !== undefined),
    cost: credits * epochsPaid,
    sharedBlobObject: query.share ? id : undefined,
  }
  return { blobId, result: { newlyCreated } }
}

function operationOf(encodedLength: number, epochs: number, wasStored: boolean): z.output<typeof Operation> {
  if (!wasStored) return { registerFromScratch: { encodedLength, epochsAhead: epochs } }
  return epochs > 0
    ? { reuseAndExtend: { encodedLength, epochsExtended: epochs } }
    : { reuseRegistration: { encodedLength } }
}
