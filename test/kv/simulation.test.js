import { expect, test } from 'vitest'
import { range } from '../../src/base/lists.ts'
import { violationIn } from './linearizability.js'
import { simulate } from './simulation.js'

// KV_SEEDS=10 tries ten times as many.
const SCALE = Number(process.env.KV_SEEDS ?? 1)
const MOST_WRITES = 12

/** Every operation of a live client must end, and every history must be linearizable. Gives what happened. */
async function judge(seeds, options) {
  const totals = {}
  for (const seed of range(seeds * SCALE)) {
    const { finished, operations, counts } = await simulate(seed, options)
    expect(violationIn(operations), `seed ${seed}`).toBeUndefined()
    expect(finished, `seed ${seed} ends`).toBe(true)
    // No forged stamp made a writer skip. A single writer may take a second number for a write.
    expect(counts.highestCounter, `seed ${seed}`).toBeLessThanOrEqual(3 * MOST_WRITES)
    for (const [name, count] of Object.entries(counts)) totals[name] = (totals[name] ?? 0) + count
  }
  return totals
}

async function firstViolation(options) {
  for (const seed of range(3000)) {
    const violation = violationIn((await simulate(seed, options)).operations)
    if (violation !== undefined) return violation
  }
}

test('histories are linearizable with crashing writers, t liars and a reader that writes back rubbish', async () => {
  const { crashes, repairs, collected } = await judge(1500)
  expect(Math.min(crashes, repairs, collected)).toBeGreaterThan(20)
})

test('histories are linearizable across racing moves, movers that die, and restarts of every server', async () => {
  const { moves, deadMovers, resumed } = await judge(500, { moves: 2, restarts: 2 })
  expect(Math.min(moves, deadMovers, resumed)).toBeGreaterThan(20)
})

test('a seed always gives the same history', async () => {
  expect(await simulate(7, { moves: 2 })).toEqual(await simulate(7, { moves: 2 }))
})

test('without the write-back, the checker finds a violation', async () => {
  expect(await firstViolation({ without: ['filter', 'repair'] })).toContain('No order explains')
})
