import { discard } from '../base/discard.ts'
import { HoldfastError, present } from '../base/errors.ts'
import { sum } from '../base/lists.ts'
import { mapAhead } from '../base/pipeline.ts'
import { inSegments } from '../base/segments.ts'
import { segmentsInFlight } from '../blobs/limits.ts'
import { Manifest } from '../generated/blobs-state.ts'
import { BLOB_KIND, type FileId, makeId } from './ids.ts'
import type { ByteRange } from './storage-class.ts'

export const MANIFEST_KIND = 'm'
const FORMAT = 'holdfast/1/manifest'
/** So many parts fit the smallest network's largest blob. */
const MAX_PARTS = 4096
const MAX_PART_BYTES = 46
const MAX_LEVEL = 4

/** A blob of a file. At level 0 it is a segment, and above that a manifest. */
export interface TreeNode extends Manifest.Part {
  level: number
}

export interface TreeWriter {
  segmentBytes: number
  /** Resolves to the blob's id, after which it must not use a segment's bytes. */
  write(bytes: Uint8Array, level: number): Promise<Uint8Array>
  maxParts?: number
}

/** So many of one size. */
interface Lot {
  size: number
  count: number
}

export function idOfRoot({ level, blobId }: TreeNode): FileId {
  return makeId(level === 0 ? BLOB_KIND : MANIFEST_KIND, blobId)
}

/** Writes a stream as segments under a tree of manifests. A manifest is written only after all its parts. */
export async function writeTree(bytes: AsyncIterable<Uint8Array>, writer: TreeWriter): Promise<TreeNode> {
  const { segmentBytes, maxParts = MAX_PARTS } = writer
  const open: Manifest.Part[][] = []
  const close = async (level: number): Promise<void> => {
    const parts = present(open[level]).splice(0)
    const blobId = await writer.write(Manifest.encode({ format: FORMAT, level: level + 1, parts }), level + 1)
    await add(level + 1, { blobId, size: sum(parts.map(({ size }) => size)) })
  }
  const add = async (level: number, part: Manifest.Part): Promise<void> => {
    const parts = (open[level] ??= [])
    if (parts.length === maxParts) await close(level)
    parts.push(part)
  }

  const segments = mapAhead(
    inSegments(bytes, segmentBytes),
    // As many again wait for their certificates, which then share a block with the next registrations.
    2 * segmentsInFlight(segmentBytes),
    async (segment) => {
      const part = { size: segment.length, blobId: await writer.write(segment, 0) }
      discard(segment)
      return part
    },
  )
  for await (const segment of segments) await add(0, segment)
  for (let level = 0; ; level++) {
    const parts = present(open[level])
    if (level === open.length - 1 && parts.length === 1) return { ...present(parts[0]), level }
    await close(level)
  }
}

/** How many blobs of each size a file becomes. Manifests are taken at their largest. */
export function blobSizes(size: number, segmentBytes: number): Lot[] {
  const sizes = cutInto(segmentBytes, size)
  for (let parts = Math.ceil(size / segmentBytes); parts > 1; parts = Math.ceil(parts / MAX_PARTS)) {
    for (const { size: listed, count } of cutInto(MAX_PARTS, parts))
      sizes.push({ size: (listed + 1) * MAX_PART_BYTES, count })
  }
  return sizes
}

/** The whole pieces and the rest. A total of 0 makes one empty piece. */
function cutInto(size: number, total: number): Lot[] {
  return [
    { size, count: Math.floor(total / size) },
    { size: total % size, count: Number(total % size > 0 || total === 0) },
  ]
}

/** Anyone can store any bytes and call them a manifest, so nothing in one is taken on trust. */
export function parseManifest(bytes: Uint8Array, expected?: TreeNode): Manifest & { size: number } {
  let manifest
  try {
    manifest = Manifest.decode(bytes)
  } catch {
    throw malformed('does not decode')
  }
  const { format, level, parts } = manifest
  const size = sum(parts.map((part) => part.size))
  if (format !== FORMAT) throw malformed('is of no known format')
  if (level < 1 || level > MAX_LEVEL || level !== (expected?.level ?? level))
    throw malformed('has the wrong level')
  if (parts.length === 0 || parts.some((part) => part.blobId.length !== 32 || part.size === 0))
    throw malformed('has a bad part')
  if (!Number.isSafeInteger(size) || size !== (expected?.size ?? size)) throw malformed('has the wrong size')
  return { ...manifest, size }
}

export function malformed(flaw: string): HoldfastError {
  return new HoldfastError('INCONSISTENT', `The file's manifest ${flaw}; its writer stored it wrongly`)
}

/** The blobs under `node` that overlap `range`, each with its offset in the file, parts before their manifest. */
export async function* walkTree(
  node: TreeNode,
  partsOf: (manifest: TreeNode) => Promise<readonly Manifest.Part[]>,
  range: ByteRange = { start: 0, end: Infinity },
  offset = 0,
): AsyncGenerator<TreeNode & { offset: number }> {
  let start = offset
  for (const part of node.level > 0 ? await partsOf(node) : []) {
    const overlaps = start < range.end && start + part.size > range.start
    if (overlaps) yield* walkTree({ ...part, level: node.level - 1 }, partsOf, range, start)
    start += part.size
  }
  yield { ...node, offset }
}
