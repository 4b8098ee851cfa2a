// RedStuff beside Walrus's own WebAssembly encoder.
import assert from 'node:assert'
import { randomBytes } from 'node:crypto'
import { maxBlobBytes, sliversNeeded, symbolBytes } from '../../../dist/coding/geometry.js'
import { decodeBlob, encodeBlob } from '../../../dist/coding/index.js'
import { Kernel } from '../../../dist/coding/kernel.js'
import { heightOf } from '../../../dist/coding/merkle.js'
import { pairHashes } from '../../../dist/coding/slivers.js'
import { oracleDecoder, oracleEncoder } from '../../../test/coding/oracle.js'
import { medianTimes } from '../measure.js'
import { printTable, rate, speedUp } from '../table.js'

const MiB = 2 ** 20
const CASES = [
  // In runs, as the segments of a file come.
  { name: '10 shards, 1.8 MB', shards: 10, size: maxBlobBytes(10), rounds: 5, repeats: 15 },
  { name: '100 shards, 16 MiB', shards: 100, size: 16 * MiB, rounds: 5 },
  { name: '1,000 shards, 16 MiB', shards: 1000, size: 16 * MiB, rounds: 3 },
]

/** The hashing that no encoder can avoid, a leaf for each symbol and a tree for each line, all in the cache. */
function hashOnly(shape) {
  const { shards } = shape
  Kernel.run((kernel) => {
    const row = kernel.allocate(shards * symbolBytes(shape))
    const leaves = kernel.allocate(shards * 32)
    for (let line = 0; line < shards; line++) {
      kernel.wasm.hashLeaves(row, symbolBytes(shape), shards, 1, 0, leaves)
      kernel.wasm.foldTrees(heightOf(shards), leaves, shards, 32, 2, 0, leaves)
    }
  })
}

function comparison({ name, size }, { walrus, one, two }) {
  return {
    Case: name,
    'walrus-wasm': rate(size, walrus),
    'One thread': rate(size, one),
    Ratio: speedUp(one, walrus),
    'Two threads': rate(size, two),
    'Over one': speedUp(two, one),
  }
}

async function measure(job) {
  const { name, shards, size } = job
  const blob = randomBytes(size)
  const { metadata, pairs } = await encodeBlob(blob, { shards })
  const repair = pairs.map((pair, index) => [index, pair.primary]).slice(-sliversNeeded('primary', shards))
  const slivers = { primary: new Map(repair) }
  const walrusDecode = oracleDecoder(metadata, slivers.primary)
  assert(blob.equals(await decodeBlob(metadata, slivers)))

  const encoding = await medianTimes(
    {
      walrus: oracleEncoder(blob, shards).run,
      one: () => encodeBlob(blob, { shards, threads: 1 }),
      two: () => encodeBlob(blob, { shards, threads: 2 }),
      hashing: () => hashOnly(metadata),
    },
    job,
  )
  const decoding = await medianTimes(
    {
      walrus: walrusDecode,
      one: () => decodeBlob(metadata, slivers, { threads: 1 }),
      two: () => decodeBlob(metadata, slivers, { threads: 2 }),
    },
    job,
  )
  const { check } = await medianTimes({ check: () => pairHashes(metadata, pairs[0]) }, { rounds: 41 })
  return {
    encode: { ...comparison(job, encoding), 'Hashing alone': rate(size, encoding.hashing) },
    decode: comparison(job, decoding),
    check: { Case: name, Time: `${check.toFixed(1)} ms` },
  }
}

export default async function coding() {
  const results = []
  for (const job of CASES) results.push(await measure(job))
  const rows = (table) => results.map((result) => result[table])
  printTable('Encode', rows('encode'))
  printTable('Decode from repair slivers (ours is verified, theirs is not)', rows('decode'))
  printTable('Check one sliver pair, as a storing member does', rows('check'))
}
