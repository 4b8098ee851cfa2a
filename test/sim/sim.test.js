import { readdirSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import { describe, expect, test } from 'vitest'
import { range, sum } from '../../src/base/lists.ts'
import { attackOdds, churnOdds } from '../../src/sim/bounds.ts'
import { FIGURES } from '../../src/sim/figures.ts'
import { runGroup } from '../../src/sim/group.ts'
import { runReplicas } from '../../src/sim/replication.ts'
import { HOURS_PER_YEAR, World } from '../../src/sim/world.ts'
import { scratchFolder } from '../support/cleanup.js'
import { holdfast } from '../support/cli.js'

const scenario = { seed: 1, nodes: 100_000, churn: 4, objects: 1, runs: 1 }
const outer = { chunks: 10, chunksNeeded: 8 }

describe('the simulation', () => {
  test('repeats itself for a seed, and differs for another', () => {
    expect(FIGURES['5'](scenario)).toEqual(FIGURES['5'](scenario))
    expect(FIGURES['5']({ ...scenario, seed: 2 }).rows).not.toEqual(FIGURES['5'](scenario).rows)
  })

  test('repairs three copies once for each failure', () => {
    const world = new World({ ...scenario, dishonest: 0 })
    const traffic = sum(range(2000).map((object) => runReplicas(world, object, HOURS_PER_YEAR).traffic))
    expect(traffic / 2000 / (3 * scenario.churn)).toBeCloseTo(1, 1)
  })

  test('sends less with a longer cache', () => {
    const [none, day, twoDays] = FIGURES['4a'](scenario).rows[0].values
    expect(day).toBeLessThan(none)
    expect(twoDays).toBeLessThan(day)
  })

  test('loses no group to a third of the nodes, and every one to 60%', () => {
    const run = { redundancy: { needed: 32, wanted: 80 }, hours: HOURS_PER_YEAR }
    const lost = (dishonest) =>
      range(20).filter((chunk) => runGroup(new World({ ...scenario, dishonest }), chunk, run).isLost).length
    expect([lost(1 / 3), lost(0.6)]).toEqual([0, 20])
  })
})

describe('the bounds', () => {
  test('match a case that can be worked by hand', () => {
    const lone = {
      ...outer,
      needed: 1,
      wanted: 1,
      nodes: 1000,
      dishonest: 0.1,
      churn: 0.1,
      repairHours: 24,
      years: 1,
    }
    const { group, anyGroup } = churnOdds(lone)
    expect(group).toBeCloseTo(1 - 0.9 * Math.exp(-0.1), 9)
    expect(anyGroup).toBeCloseTo(1 - (1 - group) ** 10, 9)
    expect(attackOdds(outer, 2, 3)).toBeCloseTo((9 / 19) * (8 / 18), 12)
    expect(attackOdds(outer, 2, 2)).toBe(0)
  })

  test('agree with the simulation within a factor of two', () => {
    const redundancy = { needed: 8, wanted: 20 }
    const world = new World({ ...scenario, dishonest: 0.3 })
    const lost = range(600).filter(
      (chunk) => runGroup(world, chunk, { redundancy, hours: HOURS_PER_YEAR }).isLost,
    ).length
    const { group } = churnOdds({ ...world.options, ...redundancy, ...outer, repairHours: 0.5, years: 1 })
    expect(lost / 600 / group).toSatisfy((ratio) => ratio > 0.5 && ratio < 2)
  })
})

test('the command prints tables, writes charts and refuses bad options', async () => {
  const out = scratchFolder()
  const { code, stdout } = await holdfast([
    'sim',
    'durability',
    '--figure',
    '4a',
    '5',
    '--objects',
    '1',
    '--out',
    out,
  ])
  expect([code, readdirSync(out)]).toEqual([0, ['figure-4a.svg', 'figure-5.svg']])
  expect(stdout).toMatch(/Years +32 of 80 +32 of 120 +needed/)
  expect(readFileSync(join(out, 'figure-5.svg'), 'utf8').match(/<polyline/g)).toHaveLength(3)
  expect(JSON.parse((await holdfast(['--json', 'sim', 'bounds'])).stdout).object).toBeLessThan(1e-6)
  for (const args of [
    ['durability', '--churn', 'x'],
    ['bounds', '--needed', '90'],
  ])
    expect((await holdfast(['sim', ...args])).code).toBe(2)
})
