// Walrus's own encoder, behind our shapes. Its slivers are BCS: a length, the bytes, the symbol size, the index.
import { BlobEncoder } from '@mysten/walrus-wasm'

function uleb128(value) {
  return value < 128 ? [value] : [(value & 127) | 128, ...uleb128(value >>> 7)]
}

/** Worked out here, so that the oracle owes nothing to the geometry under test. */
function layoutOf(shards, size) {
  const faults = Math.floor((shards - 1) / 3)
  const [rows, columns] = [shards - 2 * faults, shards - faults]
  const symbol = 2 * Math.ceil(Math.max(size, 1) / (2 * rows * columns))
  return { symbol, primary: columns * symbol, secondary: rows * symbol }
}

function withEncoder(shards, use) {
  const encoder = new BlobEncoder(shards)
  try {
    return use(encoder)
  } finally {
    encoder.free()
  }
}

/** Sets up the buffers that `run` fills. */
export function oracleEncoder(bytes, shards) {
  const layout = layoutOf(shards, bytes.length)
  const buffers = (length) =>
    Array.from({ length: shards }, () => new Uint8Array(uleb128(length).length + length + 4))
  const [primary, secondary] = [buffers(layout.primary), buffers(layout.secondary)]
  const run = () => withEncoder(shards, (encoder) => encoder.encode(bytes, primary, secondary))
  return { layout, primary, secondary, run }
}

export function oracleEncode(bytes, shards) {
  const { layout, primary, secondary, run } = oracleEncoder(bytes, shards)
  const [{ blob_id, metadata }] = run()
  return {
    id: Buffer.from(blob_id).toString('base64url'),
    hashes: Uint8Array.from(
      metadata.V1.hashes.flatMap((pair) => [...pair.primary_hash.Digest, ...pair.secondary_hash.Digest]),
    ),
    pairs: primary.map((_, pair) => ({
      primary: primary[pair].subarray(-4 - layout.primary, -4),
      secondary: secondary[pair].subarray(-4 - layout.secondary, -4),
    })),
  }
}

/** Frames primary slivers, by pair, and returns the function that decodes them. */
export function oracleDecoder({ id, shards, size }, primary) {
  const { symbol } = layoutOf(shards, size)
  const framed = [...primary].map(([pair, sliver]) =>
    Buffer.concat([
      Uint8Array.from(uleb128(sliver.length)),
      sliver,
      Uint8Array.of(symbol & 255, symbol >> 8, pair & 255, pair >> 8),
    ]),
  )
  return () => {
    const blob = new Uint8Array(size)
    withEncoder(shards, (encoder) => encoder.decode(Buffer.from(id, 'base64url'), BigInt(size), framed, blob))
    return blob
  }
}
