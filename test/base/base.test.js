import fc from 'fast-check'
import { describe, expect, it } from 'vitest'
import { concat } from '../../src/base/bytes.ts'
import { deferred } from '../../src/base/deferred.ts'
import { Limiter } from '../../src/base/limiter.ts'
import { range } from '../../src/base/lists.ts'
import { mapAhead } from '../../src/base/pipeline.ts'
import { inSegments } from '../../src/base/segments.ts'
import { collect } from '../support/data.js'

describe('a limiter', () => {
  it('admits in order, refuses beyond its queue, and lets a cancelled waiter go', async () => {
    const limiter = new Limiter(2, 3)
    const release = await limiter.acquire(2)
    const cancel = new AbortController()
    const cancelled = limiter.acquire(2, cancel.signal)
    const patient = limiter.acquire(1)
    await expect(limiter.acquire(1)).rejects.toMatchObject({ code: 'BUSY' })
    cancel.abort()
    await expect(cancelled).rejects.toMatchObject({ code: 'ABORTED' })
    release()
    ;(await patient)()
    expect(limiter.idle).toBe(true)
  })
})

describe('mapAhead', () => {
  it('keeps the order, and takes no more than its width ahead of the consumer', async () => {
    let taken = 0
    const results = []
    for await (const result of mapAhead(range(20), 4, async (item) => (taken++, item))) {
      results.push(result)
      expect(taken - results.length).toBeLessThan(4)
    }
    expect(results).toEqual(range(20))
  })

  it('throws a later failure without waiting for earlier work', async () => {
    const work = (item) => (item === 0 ? deferred().promise : Promise.reject(new Error('second')))
    await expect(collect(mapAhead(range(2), 2, work))).rejects.toThrow('second')
  })
})

it('segments hold the same bytes, even from a source that fills one buffer again', async () => {
  const property = fc.asyncProperty(
    fc.array(fc.uint8Array({ maxLength: 30 })),
    fc.integer({ min: 1, max: 20 }),
    async (chunks, length) => {
      async function* reusing() {
        const buffer = new Uint8Array(30)
        for (const chunk of chunks) {
          buffer.set(chunk)
          yield buffer.subarray(0, chunk.length)
        }
      }
      const segments = await collect(inSegments(reusing(), length))
      expect(concat(segments)).toEqual(concat(chunks))
      expect(segments).toHaveLength(Math.max(1, Math.ceil(concat(chunks).length / length)))
    },
  )
  await fc.assert(property)
})
