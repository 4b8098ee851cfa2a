// A blob's write through an upload relay. The members' signatures are the proof, so the relay is believed in nothing.
import { NO_BYTES, toBase64Url } from '../../base/bytes.ts'
import { decode } from '../../base/codec.ts'
import { ensure } from '../../base/errors.ts'
import { scoped } from '../../base/signals.ts'
import { computeMetadata } from '../../coding/blob.ts'
import { pairBytes } from '../../coding/geometry.ts'
import { PAIR_HASHES_BYTES } from '../../coding/metadata.ts'
import type { Registration } from '../../generated/blobs-state.ts'
import { BlobReport, BlobTerms } from '../../generated/blobs.ts'
import { Endorsements } from '../../generated/consensus.ts'
import { Endorsing } from '../../ledger/endorsements.ts'
import { committeeOf } from '../../ledger/rules/committee.ts'
import type { ServiceContext } from '../../ledger/service.ts'
import type { Route } from '../../upload/client/uploader.ts'
import type { Payment } from '../../upload/parts.ts'
import { isStillRegistered, isWorthHolding, registeredBlob } from '../ledger/records.ts'
import { ACKNOWLEDGEMENT, acknowledgement, certifyBlobs } from '../ledger/storing.ts'
import { storePairs, UPLOAD_KIND } from '../protocol.ts'
import { register } from './registration.ts'

export interface RelayedWrite {
  bytes: Uint8Array
  pay: Payment
  route: Route
  /** The whole write without a relay. Its registration costs nothing a second time. */
  direct: () => Promise<Uint8Array>
}

/** One try. Resolves to the blob's id, or throws `WRONG_EPOCH` if the write must begin again. */
export async function writeThroughRelay(
  context: ServiceContext,
  { bytes, pay, route: { uploader, onSent }, direct }: RelayedWrite,
  signal: AbortSignal,
): Promise<Uint8Array> {
  const { ledger } = context
  const directBytes = directBytesOf(context, bytes.length)
  if (!(await uploader.usesRelay({ size: bytes.length, directBytes }, signal))) return direct()

  const metadata = await computeMetadata(bytes, { shards: ledger.genesis.shards, signal })
  const { stage, ...blob } = await register(ledger, metadata, pay, signal)
  const order = {
    kind: UPLOAD_KIND,
    terms: BlobTerms.encode(blob),
    bytes,
    directBytes,
    onSent,
    check: (report: Uint8Array) => checkReport(context, blob, report, signal),
    direct: () => direct().then(() => undefined),
    async ensureStillWanted() {
      await ledger.refresh(signal)
      ensureStillWanted(context, blob)
    },
  }
  const held = stage === 'new' ? undefined : await askMembers(context, blob, signal)
  const report = held ?? (await uploader.send<BlobReport | undefined>(order, signal))
  if (report === undefined || stage === 'certified') return blob.blobId
  await ledger.submit(certifyBlobs, { blobs: [blob], ...report }, signal).catch((error: unknown) => {
    ensureStillWanted(context, blob)
    throw error
  })
  return blob.blobId
}

/** Each other member gets its pairs and the metadata. */
function directBytesOf({ ledger, network }: ServiceContext, size: number): number {
  const { shards } = ledger.genesis
  const own = ledger.committee.shardsOf(network.self).length
  const others = ledger.committee.members.length - Math.sign(own)
  return (shards - own) * pairBytes({ shards, size }) + others * shards * PAIR_HASHES_BYTES
}

async function checkReport(
  { ledger, signer }: ServiceContext,
  blob: Registration,
  bytes: Uint8Array,
  signal: AbortSignal,
): Promise<BlobReport> {
  const { epoch, acknowledgements } = decode(BlobReport, bytes, 'report')
  const { all } = decode(Endorsements, acknowledgements, 'acknowledgements')
  if (epoch > ledger.epoch.number) await ledger.refresh(signal)
  // The epoch may have ended a moment ago, which is no fault of the relay's.
  const isRecent = epoch >= ledger.epoch.number - 1
  const message = acknowledgement(epoch, [blob])
  ensure(
    isRecent && committeeOf(ledger.state, epoch).haveEndorsed(signer, ACKNOWLEDGEMENT, message, all),
    'UNAUTHORIZED',
    'Its acknowledgements are not those of a quorum',
  )
  // Encoded anew, so that the relay cannot pad the writer's transaction.
  return { epoch, acknowledgements: Endorsements.encode({ all }) }
}

/** A quorum's acknowledgements, if earlier writes have left the pairs with so many. */
function askMembers(
  { ledger, network, signer }: ServiceContext,
  blob: Registration,
  outer: AbortSignal,
): Promise<BlobReport | undefined> {
  const { committee, height } = ledger
  const { epoch } = committee
  const request = { epoch, height, blobs: [{ blobId: blob.blobId, hashes: NO_BYTES, pairs: [] }] }
  return scoped([outer], async (signal) => {
    const endorsing = new Endorsing({
      voters: committee,
      verifier: signer,
      purpose: ACKNOWLEDGEMENT,
      message: acknowledgement(epoch, [blob]),
      ask: async (member) => (await network.call(member, storePairs, request, { signal })).signature,
    })
    if (!(await endorsing.quorum(signal))) return undefined
    return { epoch, acknowledgements: Endorsements.encode({ all: endorsing.endorsements }) }
  })
}

function ensureStillWanted({ ledger: { state } }: ServiceContext, blob: Registration): void {
  const { blobId } = blob
  ensure(
    isStillRegistered(state, blob) &&
      isWorthHolding(state, toBase64Url(blobId), registeredBlob(state, blobId)),
    'WRONG_EPOCH',
    'A blob was deleted, or its time for uploading ran out, while it was being stored; try again',
  )
}
