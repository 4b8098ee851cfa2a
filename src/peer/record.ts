import { join } from 'node:path'
import { equalBytes, NO_BYTES } from '../base/bytes.ts'
import { hasCode } from '../base/errors.ts'
import { PeerRecord } from '../generated/peer.ts'
import { ifIntact, withChecksum } from '../store/checksum.ts'
import { explainDiskError, readIfPresent, replaceFile } from '../store/disk.ts'
import { FORMAT } from '../store/format.ts'

export const RECORD = 'peer.record'

/** Whose folder this is, and a copy of its settings. Gives `undefined` if the file is missing or damaged. */
export async function readRecord(dir: string): Promise<PeerRecord | undefined> {
  const stored = await readIfPresent(join(dir, RECORD))
  const bytes = stored && ifIntact(stored)
  return bytes && PeerRecord.decode(bytes)
}

export async function updateRecord(dir: string, changes: Partial<PeerRecord>): Promise<void> {
  const old = await readRecord(dir)
  const bytes = PeerRecord.encode({ publicKey: NO_BYTES, ...old, ...changes, format: FORMAT })
  if (old !== undefined && equalBytes(bytes, PeerRecord.encode(old))) return
  await replaceFile(join(dir, RECORD), withChecksum(bytes)).catch((error: unknown) => {
    // A peer must be able to start on a full disk.
    if (!hasCode(explainDiskError(error), 'NO_SPACE')) throw error
  })
}
