import { execFile } from 'node:child_process'
import { promisify } from 'node:util'
import { expect, test, vi } from 'vitest'
import { concat } from '../../src/base/bytes.ts'
import { range } from '../../src/base/lists.ts'
import { computeMetadata, decodeBlob, encodeBlob } from '../../src/coding/blob.ts'
import { sliversNeeded } from '../../src/coding/geometry.ts'
import { hashesOfPair } from '../../src/coding/metadata.ts'
import { runJob, shareOut } from '../../src/coding/pool.ts'
import { pairHashes } from '../../src/coding/slivers.ts'
import { digest, seededBytes } from '../support/data.js'
import { AXES, digestsOf, seededSubset, sliversOf, withCode } from './support.js'

// The narrow bands of a machine with many cores, whatever this one has.
vi.mock('node:os', () => ({ availableParallelism: () => 8 }))

const blob = seededBytes(1_800_000)

test('work is shared out without gaps, overlaps or empty shares', () => {
  expect(shareOut(32, 1e9, 64)).toHaveLength(8)
  expect(shareOut(32, 1000, 64)).toEqual([[0, 32]])
  for (const count of range(33).slice(1)) {
    for (const threads of range(9).slice(1)) {
      for (const extraCost of [0, 2e8]) {
        const shares = shareOut(count, 1e9, threads, extraCost).map(([first, end]) => range(end).slice(first))
        expect(shares.flat()).toEqual(range(count))
        expect(shares.filter((share) => share.length > 0)).toHaveLength(Math.min(count, threads))
      }
    }
  }
})

test.each([10, 37, 150])('threads give the same bytes on %i shards', async (shards) => {
  const one = await encodeBlob(blob, { shards, threads: 1 })
  for (const threads of [1, 2, 3, 64]) {
    const { metadata, pairs } = await encodeBlob(blob, { shards, threads })
    expect(metadata).toEqual(one.metadata)
    expect(digestsOf(pairs)).toEqual(digestsOf(one.pairs))
    for (const axis of AXES) {
      const slivers = sliversOf(pairs, axis, seededSubset(shards, sliversNeeded(axis, shards), threads))
      expect(digest(await decodeBlob(metadata, slivers, { threads }))).toBe(digest(blob))
    }
  }
})

test("a crowd of jobs each gets its own result, and callers' buffers stay as they were", async () => {
  const view = concat([new Uint8Array(3), blob]).subarray(3)
  const { metadata, pairs } = await encodeBlob(view, { shards: 10 })
  const before = digestsOf(pairs)
  const [decoded, ...hashes] = await Promise.all([
    decodeBlob(metadata, sliversOf(pairs, 'primary', [0, 5, 7, 9])),
    ...range(300).map((job) => pairHashes(metadata, pairs[job % 10])),
  ])
  expect(hashes).toEqual(range(300).map((job) => hashesOfPair(metadata, job % 10)))
  expect([digest(decoded), digest(view)]).toEqual([digest(blob), digest(blob)])
  expect(digestsOf(pairs)).toEqual(before)
})

test('an abort rejects running and waiting jobs, and the pool goes on', async () => {
  const expected = await computeMetadata(blob, { shards: 10 })
  const controllers = range(40).map(() => new AbortController())
  const jobs = controllers.map(({ signal }) =>
    encodeBlob(blob, { shards: 10, signal }).catch((error) => error.code),
  )
  for (const controller of controllers) controller.abort()
  expect(await Promise.all(jobs)).toEqual(Array(40).fill('ABORTED'))
  const small = encodeBlob(new Uint8Array(1), { shards: 4, signal: AbortSignal.abort() })
  await expect(small).rejects.toMatchObject(withCode('ABORTED'))
  expect(await computeMetadata(blob, { shards: 10 })).toEqual(expected)
})

test('a job that crashes is INTERNAL, and the pool goes on', async () => {
  const expected = await computeMetadata(blob, { shards: 10 })
  const parameters = { needed: 1, total: 2, symbolBytes: 2 }
  const overfull = runJob({ name: 'extendLine', parameters, input: [blob], cost: Infinity })
  await expect(overfull).rejects.toMatchObject(withCode('INTERNAL'))
  expect(await computeMetadata(blob, { shards: 10 })).toEqual(expected)
})

test('a one-line script can use the pool, and exits by itself', async () => {
  const script = `
    import { encodeBlob } from 'holdfast/coding'
    console.log((await encodeBlob(new Uint8Array(1_000_000), { shards: 10 })).id)`
  // The limit lies below the time after which an idle pool stops its threads anyway.
  const options = { cwd: new URL('../..', import.meta.url), timeout: 25_000 }
  const { stdout } = await promisify(execFile)(
    process.execPath,
    ['--input-type=module', '-e', script],
    options,
  )
  expect(stdout.trim()).toBe((await computeMetadata(new Uint8Array(1_000_000), { shards: 10 })).id)
})
