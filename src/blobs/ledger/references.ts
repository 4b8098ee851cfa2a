import { equalBytes, toHex, utf8 } from '../../base/bytes.ts'
import { hashFor } from '../../crypto/hash.ts'
import { type FileRecord, FileReference } from '../../generated/blobs-state.ts'
import { ExpiringTable } from '../../ledger/expiring.ts'
import type { Draft, State } from '../../ledger/state.ts'
import { files, ownedKey } from './records.ts'

/** By file id, a file's first owners; and by object id, the owner of that object. */
export const references = new ExpiringTable('blob-reference', FileReference, ({ endEpoch }) => endEpoch)

const MAX_OWNERS = 4

/** In Walrus's spelling, which no file id has. */
export function objectIdOf(owner: Uint8Array, file: string): string {
  return `0x${toHex(hashFor('blob-object', owner, utf8(file)))}`
}

/** A later owner joins the end of the line, so nobody can relabel a file that another has published. */
export function noteReferences(draft: Draft, owner: Uint8Array, file: string, record: FileRecord): void {
  const { endEpoch } = record
  if (record.isObject) references.set(draft, objectIdOf(owner, file), { file, owners: [owner], endEpoch })
  const known = references.live(draft, file)
  const owners = (known?.owners ?? []).filter((earlier) => files.live(draft, ownedKey(earlier, file)))
  if (!owners.some((earlier) => equalBytes(earlier, owner))) owners.push(owner)
  if (owners.length > MAX_OWNERS) return
  references.set(draft, file, { file, owners, endEpoch: Math.max(endEpoch, known?.endEpoch ?? 0) })
}

/** The first live record that a file id or an object id leads to. */
export function labelOf(state: State, id: string): (FileRecord & { file: string }) | undefined {
  const { file = '', owners = [] } = references.live(state, id) ?? {}
  for (const owner of owners) {
    const record = files.live(state, ownedKey(owner, file))
    if (record !== undefined) return { ...record, file }
  }
  return undefined
}
