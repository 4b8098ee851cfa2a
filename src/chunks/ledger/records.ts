import { equalBytes, toBase64Url, u64 } from '../../base/bytes.ts'
import { ensure } from '../../base/errors.ts'
import { hashFor } from '../../crypto/hash.ts'
import { ChunkFile, Lease, LeasePage, Ownership } from '../../generated/chunks-state.ts'
import { Count } from '../../generated/ledger-state.ts'
import { ExpiringTable } from '../../ledger/expiring.ts'
import { CURRENT, currentEpoch } from '../../ledger/rules/committee.ts'
import { type Draft, type State, Table } from '../../ledger/state.ts'
import { LEASE_ID_BYTES } from '../chunk.ts'

const endOf = ({ endEpoch }: { endEpoch: number }): number => endEpoch
const lastEndOf = ({ endings }: Ownership): number => Math.max(0, ...endings.map(({ epoch }) => epoch))

/** By lease id in hex. */
export const leases = new ExpiringTable<Lease>('chunk-lease', Lease, endOf)
/** By `fileKey`. */
export const files = new ExpiringTable<ChunkFile>('chunk-file', ChunkFile, endOf)
/** By `pageKey`. */
export const pages = new ExpiringTable<LeasePage>('chunk-page', LeasePage, endOf)
/** By file id. */
export const ownerships = new ExpiringTable('chunk-ownership', Ownership, lastEndOf)
/** How many leases have ever been sold. */
export const sales = new Table('chunk-sales', Count)

export function leasesSold(state: State): number {
  return sales.getOrBlank(state, CURRENT).value
}

/** The same chunks give the same owner the same lease, so a write that is made again pays nothing more. */
export function leaseIdOf(owner: Uint8Array, { root, count }: Pick<Lease, 'root' | 'count'>): Uint8Array {
  return hashFor('chunk-lease', owner, u64(count), root).subarray(0, LEASE_ID_BYTES)
}

export function fileKey(owner: Uint8Array, file: string): string {
  return `${toBase64Url(owner)}/${file}`
}

export function pageKey(owner: Uint8Array, file: string, page: number): string {
  return `${fileKey(owner, file)}/${page}`
}

export type Description = Pick<ChunkFile, 'endEpoch' | 'name' | 'contentType'>

/** It ends with its last owner's storage. Throws the reason if nobody keeps the file. */
export function describeFile(state: State, file: string): Description {
  const ownership = ownerships.get(state, file)
  ensure(ownership !== undefined, 'NOT_FOUND', `No file ${file} is stored on this network; check the id`)
  const { name, contentType } = ownership
  return { endEpoch: ensureUnexpired(state, file, lastEndOf(ownership)), name, contentType }
}

export function ownedFile(state: State, owner: Uint8Array, file: string): ChunkFile {
  const record = files.get(state, fileKey(owner, file))
  if (record === undefined) describeFile(state, file)
  ensure(
    record !== undefined,
    'UNAUTHORIZED',
    `${file} can be extended or deleted only by a peer that stored it`,
  )
  ensureUnexpired(state, file, record.endEpoch)
  return record
}

/** Every change of an owner's record goes through here, to keep the file's ownership right. */
export function saveFile(draft: Draft, owner: Uint8Array, file: string, record: ChunkFile | undefined): void {
  const key = fileKey(owner, file)
  const now = currentEpoch(draft).number
  const ownership = ownerships.live(draft, file) ?? {
    endings: [],
    describer: owner,
    name: '',
    contentType: '',
  }
  const { endings } = ownership
  const { name, contentType } = record && equalBytes(ownership.describer, owner) ? record : ownership
  const count = (counted: ChunkFile | undefined, owners: number): void => {
    if (counted === undefined) return
    const ending = endings.find(({ epoch }) => epoch === counted.endEpoch)
    if (ending === undefined) endings.push({ epoch: counted.endEpoch, owners })
    else ending.owners += owners
  }
  count(files.live(draft, key), -1)
  count(record, 1)
  const remaining = endings.filter(({ epoch, owners }) => epoch > now && owners > 0)
  if (remaining.length === 0) ownerships.delete(draft, file)
  else ownerships.set(draft, file, { ...ownership, endings: remaining, name, contentType })
  if (record === undefined) files.delete(draft, key)
  else files.set(draft, key, record)
}

function ensureUnexpired(state: State, file: string, endEpoch: number): number {
  ensure(
    currentEpoch(state).number < endEpoch,
    'EXPIRED',
    `${file} expired when epoch ${endEpoch} began; store it again`,
  )
  return endEpoch
}
