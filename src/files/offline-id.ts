import { fromBase64Url } from '../base/bytes.ts'
import { present } from '../base/errors.ts'
import { segmentBytes } from '../blobs/limits.ts'
import { computeMetadata } from '../coding/blob.ts'
import { checkShape } from '../coding/geometry.ts'
import { idOfRoot, writeTree } from './manifests.ts'

/** The id that these bytes get as a blob file on a network of so many shards. */
export async function offlineId(
  bytes: AsyncIterable<Uint8Array>,
  shards: number,
  signal?: AbortSignal,
): Promise<{ id: string; size: number }> {
  checkShape({ shards, size: 0 })
  const root = await writeTree(bytes, {
    segmentBytes: segmentBytes(shards),
    write: async (blob) => present(fromBase64Url((await computeMetadata(blob, { shards, signal })).id)),
  })
  return { id: idOfRoot(root).text, size: root.size }
}
