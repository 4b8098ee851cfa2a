import { toBase64Url } from '../../base/bytes.ts'
import { ensure } from '../../base/errors.ts'
import {
  BlobRecord,
  Census,
  FileRecord,
  Holding,
  type Registration,
  type Voices,
} from '../../generated/blobs-state.ts'
import { Count } from '../../generated/ledger-state.ts'
import { ExpiringTable } from '../../ledger/expiring.ts'
import { CURRENT, currentEpoch } from '../../ledger/rules/committee.ts'
import { type Draft, type State, Table } from '../../ledger/state.ts'

/** By blob id in base64url. */
export const blobs = new ExpiringTable('blob', BlobRecord, endEpochOf)
/** By `ownedKey` of the blob id. */
export const holdings = new ExpiringTable('blob-holding', Holding, ({ endEpoch }) => endEpoch)
/** By `ownedKey` of the file id. */
export const files = new ExpiringTable('blob-file', FileRecord, ({ endEpoch }) => endEpoch)
/** The epoch with which members stop taking, and drop, a blob that is still not certified. By blob id. */
export const uploadWindows = new ExpiringTable('blob-upload', Count, ({ value }) => value)
/** By measure. */
export const census = new Table('blob-census', Census)
/** How much of the census ends with each epoch, by `MEASURE/EPOCH`. */
export const censusEndings = new Table('blob-census.ending', Count)

/** The census counts blobs, and also their bytes. */
export const MEASURES = { [CURRENT]: () => 1, bytes: ({ size }: BlobRecord) => size }

export type CertifiedBlob = BlobRecord & { certifiedEpoch: number }

export function ownedKey(owner: Uint8Array, id: string): string {
  return `${toBase64Url(owner)}/${id}`
}

export function endEpochOf(blob: BlobRecord): number {
  return blob.endings.at(-1)?.epoch ?? 0
}

/** A blob that members may store: paid for, and not known to be inconsistent. Throws the reason otherwise. */
export function registeredBlob(state: State, blobId: Uint8Array): BlobRecord {
  const id = toBase64Url(blobId.subarray(0, 64))
  const blob = blobs.get(state, id)
  ensure(
    blob !== undefined,
    'NOT_FOUND',
    `No blob ${id} is stored on this network; check the id, and whether its file was deleted`,
  )
  ensure(
    blob.condemnedAt === 0,
    'INCONSISTENT',
    `The writer of blob ${id} encoded it wrongly; block ${blob.condemnedAt} of the ledger completes the attestations of members that checked the proof`,
  )
  ensure(
    blobs.isLive(state, blob),
    'EXPIRED',
    `Blob ${id} expired when epoch ${endEpochOf(blob)} began; store it again`,
  )
  return blob
}

/** A blob that members must keep and serve. Throws the reason otherwise. */
export function certifiedBlob(state: State, blobId: Uint8Array): CertifiedBlob {
  const blob = registeredBlob(state, blobId)
  ensure(
    isKept(state, blob),
    'NOT_FOUND',
    `The writer of blob ${toBase64Url(blobId)} has not finished storing it`,
  )
  return blob
}

export function isKept(state: State, blob: BlobRecord | undefined): blob is CertifiedBlob {
  return blob?.certifiedEpoch !== undefined && blob.condemnedAt === 0 && blobs.isLive(state, blob)
}

/** Whether the blob has been neither deleted nor condemned since this registration. */
export function isStillRegistered(state: State, { blobId, registeredAt }: Registration): boolean {
  const blob = blobs.get(state, toBase64Url(blobId))
  return blob?.registeredAt === registeredAt && blob.condemnedAt === 0
}

/** Whether members hold slivers of this registered blob: it is certified, or its writer may still be at work. */
export function isWorthHolding(state: State, id: string, blob: BlobRecord): boolean {
  return blob.certifiedEpoch !== undefined || uploadWindows.live(state, id) !== undefined
}

/** Every change of a blob's record goes through here, to keep the census right. `undefined` removes it. */
export function saveBlob(draft: Draft, id: string, blob: BlobRecord | undefined): void {
  const count = (record: BlobRecord | undefined, change: number): void => {
    if (!isKept(draft, record)) return
    for (const [measure, amountOf] of Object.entries(MEASURES)) {
      const amount = change * amountOf(record)
      census.update(draft, measure, (totals) => (totals.kept += amount))
      censusEndings.update(draft, `${measure}/${endEpochOf(record)}`, (ending) => (ending.value += amount))
    }
  }
  count(blobs.get(draft, id), -1)
  count(blob, 1)
  if (blob === undefined) blobs.delete(draft, id)
  else blobs.set(draft, id, blob)
}

/** Moves one holding's end from one epoch to another; 0 stands for no holding. */
export function withEndingMoved(state: State, blob: BlobRecord, from: number, to: number): BlobRecord {
  const counts = new Map(blob.endings.map(({ epoch, holdings }) => [epoch, holdings]))
  counts.set(from, (counts.get(from) ?? 0) - 1)
  counts.set(to, (counts.get(to) ?? 0) + 1)
  const now = currentEpoch(state).number
  const endings = [...counts].map(([epoch, holdings]) => ({ epoch, holdings }))
  return {
    ...blob,
    endings: endings
      .filter(({ epoch, holdings }) => epoch > now && holdings > 0)
      .sort((a, b) => a.epoch - b.epoch),
  }
}

/** Voices of an earlier epoch lapse, since their indexes name other members now. */
export function membersOf(voices: Voices | undefined, epoch: number): number[] {
  return voices?.epoch === epoch ? voices.members : []
}

export function withVoice(voices: Voices | undefined, epoch: number, member: number): Voices {
  return { epoch, members: [...new Set([...membersOf(voices, epoch), member])] }
}
