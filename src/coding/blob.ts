// Encoding a blob, and strict decoding: no byte is returned unless it encodes to the blob's id.
import { MiB } from '../base/bytes.ts'
import { ensure, HoldfastError } from '../base/errors.ts'
import { type Axis, type BlobShape, checkPair, checkShape, otherAxis, sliversNeeded } from './geometry.ts'
import { decodeMatrix, encodeMatrix } from './matrix.ts'
import { type BlobMetadata, metadataOf } from './metadata.ts'
import { checkThreads, type CodingOptions } from './pool.ts'
import { choose, ensureEnough } from './recovery.ts'
import { byLine, hasSliverLength, type SliverPair, trueSlivers } from './slivers.ts'

export type { CodingOptions, SliverPair }

export interface EncodeOptions extends CodingOptions {
  shards: number
}

export interface EncodedBlob {
  id: string
  metadata: BlobMetadata
  pairs: SliverPair[]
}

type SliversByPair = ReadonlyMap<number, Uint8Array>
export type Slivers = { primary: SliversByPair } | { secondary: SliversByPair }

/** Too few of the slivers given were true. */
export class FalseSliversError extends HoldfastError {
  /** The pairs whose slivers were false. */
  readonly pairs: number[]

  constructor(pairs: number[], given: number, needed: number) {
    super('INVALID_INPUT', `Decoding needs ${needed} true slivers, but ${pairs.length} of ${given} are false`)
    this.pairs = pairs
  }
}

/** The blob and its extended rows must fit in a kernel's memory, which 32-bit addresses bound. */
const MAX_CODED_BYTES = 512 * MiB

function checkCodable(shape: BlobShape): void {
  checkShape(shape)
  ensure(shape.size <= MAX_CODED_BYTES, 'TOO_LARGE', 'A blob of more than 512 MiB must be cut into segments')
}

function checkEncoding(bytes: Uint8Array, options: EncodeOptions | undefined): void {
  ensure(bytes instanceof Uint8Array, 'INVALID_INPUT', 'The blob must be a Uint8Array')
  checkCodable({ shards: options?.shards ?? NaN, size: bytes.length })
  checkThreads(options?.threads)
}

/** `bytes` must not change until the promise settles. */
export async function encodeBlob(bytes: Uint8Array, options: EncodeOptions): Promise<EncodedBlob> {
  checkEncoding(bytes, options)
  const { metadata, pairs } = await encodeMatrix(bytes, options.shards, true, options)
  return { id: metadata.id, metadata, pairs }
}

/** Like `encodeBlob`, but keeps no slivers. */
export async function computeMetadata(bytes: Uint8Array, options: EncodeOptions): Promise<BlobMetadata> {
  checkEncoding(bytes, options)
  return (await encodeMatrix(bytes, options.shards, false, options)).metadata
}

function checkedMetadata(claimed: BlobMetadata | null): BlobMetadata {
  ensure(
    typeof claimed === 'object' && claimed !== null,
    'INVALID_INPUT',
    "Decoding needs the blob's metadata",
  )
  const metadata = metadataOf(claimed, claimed.hashes)
  ensure(metadata.id === claimed.id, 'INVALID_INPUT', 'The metadata does not match its blob id')
  checkCodable(metadata)
  return metadata
}

/** Gives the axis, and a copy of its map. */
function checkedSlivers(
  slivers: Partial<Record<Axis, SliversByPair>> | undefined,
  shards: number,
): [Axis, Map<number, Uint8Array>] {
  const axis = slivers?.primary === undefined ? 'secondary' : 'primary'
  const given = slivers?.[axis]
  ensure(
    given instanceof Map && slivers?.[otherAxis(axis)] === undefined,
    'INVALID_INPUT',
    'Give the slivers of one axis, as { primary } or { secondary }, in a Map by pair index',
  )
  const copy = new Map<number, Uint8Array>(given)
  for (const pair of copy.keys()) checkPair(pair, shards)
  return [axis, copy]
}

/** A matching id vouches for every byte, so the slivers are checked one by one only after a mismatch. */
export async function decodeBlob(
  claimed: BlobMetadata,
  slivers: Slivers,
  options: CodingOptions = {},
): Promise<Uint8Array> {
  checkThreads(options.threads)
  const metadata = checkedMetadata(claimed)
  const { id, shards } = metadata
  const [axis, given] = checkedSlivers(slivers, shards)
  const needed = sliversNeeded(axis, shards)
  ensureEnough(given.size, needed, `${axis} slivers`)
  let trusted = new Map([...given].filter(([, sliver]) => hasSliverLength(metadata, axis, sliver)))

  async function attempt(): Promise<Uint8Array | undefined> {
    if (trusted.size < needed) return undefined
    const choice = choose(byLine(axis, trusted, shards), needed, `${axis} slivers`)
    const blob = await decodeMatrix(metadata, axis, choice, options)
    const encoded = await encodeMatrix(blob, shards, false, options)
    return encoded.metadata.id === id ? blob : undefined
  }

  let blob = await attempt()
  if (blob !== undefined) return blob

  const tried = trusted.size
  trusted = await trueSlivers(metadata, axis, trusted, options.signal)
  if (trusted.size < needed) {
    const falsePairs = [...given.keys()].filter((pair) => !trusted.has(pair)).sort((a, b) => a - b)
    throw new FalseSliversError(falsePairs, given.size, needed)
  }
  if (trusted.size < tried) blob = await attempt()
  ensure(
    blob !== undefined,
    'INCONSISTENT',
    `Blob ${id} was encoded wrongly by its writer, and has no content`,
  )
  return blob
}
