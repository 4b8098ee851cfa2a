// `holdfast/coding`: RedStuff without the network.
export { HoldfastError } from '../base/errors.ts'
export { decodeBlob, encodeBlob } from './blob.ts'
export type { CodingOptions, EncodedBlob, EncodeOptions, SliverPair, Slivers } from './blob.ts'
export type { BlobMetadata } from './metadata.ts'
