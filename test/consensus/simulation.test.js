import { expect, it, onTestFinished, vi } from 'vitest'
import { range } from '../../src/base/lists.ts'
import { simulate } from './simulation.js'

// SEED=17 npx vitest run test/consensus/simulation replays one run.
const seeds = process.env.SEED ? [Number(process.env.SEED)] : range(Number(process.env.SEEDS ?? 300))
const lock = vi.hoisted(() => ({ broken: false }))

vi.mock('../../src/consensus/locking.ts', async (original) => {
  const { lockAllows } = await original()
  return { lockAllows: (...facts) => lock.broken || lockAllows(...facts) }
})

it(`never forks, and recovers once the network heals, in ${seeds.length} seeded runs`, async () => {
  for (const seed of seeds) expect(await simulate(seed), `seed ${seed}`).toBeUndefined()
}, 600_000)

it('forks when the locking rule is broken', async () => {
  lock.broken = true
  onTestFinished(() => (lock.broken = false))
  let failure
  for (const seed of range(300)) failure ??= await simulate(seed)
  expect(failure).toMatch(/two blocks at height/)
})
