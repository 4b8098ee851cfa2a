import { MiB, toBase64Url } from '../../base/bytes.ts'
import { RawBytes } from '../../base/codec.ts'
import { present } from '../../base/errors.ts'
import { inBatches } from '../../base/pipeline.ts'
import { RateLimit } from '../../base/rate.ts'
import { sleep } from '../../base/signals.ts'
import { encodedLength } from '../../coding/geometry.ts'
import { blobs } from '../ledger/records.ts'
import type { KeeperParts } from './parts.ts'

const FIRST_PAUSE_MS = 60_000
const PAUSE_MS = 6 * 60 * 60 * 1000
const BYTES_PER_SECOND = 8 * MiB
const BLOBS_PER_BOOKMARK = 256

/** Reads this member's pairs of one blob. The store reports any damage, and upkeep mends it. */
export async function scrubBlob({ ledger, slivers, signer }: KeeperParts, blobId: Uint8Array): Promise<void> {
  for (const shard of ledger.committee.shardsOf(signer.publicKey)) await slivers.isWhole(blobId, shard)
}

/** Goes over every pair slowly, for ever, and after a restart goes on where it was. */
export async function scrubForEver(parts: KeeperParts, signal: AbortSignal): Promise<never> {
  const { ledger, slivers, signer, database } = parts
  const bookmarks = database.shelf('blob-scrub', RawBytes)
  const rate = new RateLimit(BYTES_PER_SECOND, BYTES_PER_SECOND)
  const { shards } = ledger.genesis
  await sleep(FIRST_PAUSE_MS, signal)
  for (;;) {
    const bookmark = bookmarks.get('after')
    for await (const batch of inBatches(
      slivers.blobIds(bookmark && toBase64Url(bookmark)),
      BLOBS_PER_BOOKMARK,
    )) {
      for (const blobId of batch) {
        const size = blobs.get(ledger.state, toBase64Url(blobId))?.size ?? 0
        await rate.take(
          (encodedLength({ shards, size }) / shards) * ledger.committee.shardsOf(signer.publicKey).length,
          signal,
        )
        await scrubBlob(parts, blobId)
      }
      await bookmarks.put('after', present(batch.at(-1)))
    }
    await bookmarks.delete('after')
    await sleep(PAUSE_MS, signal)
  }
}
