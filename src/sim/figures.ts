// Figures 4 to 6 of the paper.
import { CACHE_HOURS } from '../archive/rules.ts'
import { CHUNKS_NEEDED, CHUNKS_PER_STRIPE, FULL_REDUNDANCY, type Redundancy } from '../archive/shape.ts'
import { range, sum } from '../base/lists.ts'
import { attackArchives, attackReplicas } from './attack.ts'
import type { Chart } from './chart.ts'
import { chunksOf, runGroup } from './group.ts'
import { runReplicas } from './replication.ts'
import { HOURS_PER_YEAR, World, type WorldOptions } from './world.ts'

export interface Scenario {
  seed: number
  nodes: number
  /** Failures for each node and year. */
  churn: number
  /** Followed through time. */
  objects: number
  /** Results are the mean of so many seeds. */
  runs: number
}

const BASELINE = '3 copies'
const CACHES = [0, CACHE_HOURS / 2, CACHE_HOURS]
/** Copies are cheap to follow, so their losses are counted over more objects. */
const BASELINE_OBJECTS = 2000
const ATTACKED_OBJECTS = 1000
const THIRD = 1 / 3

const inner = (wanted: number): Redundancy => ({ needed: FULL_REDUNDANCY.needed, wanted })
const innerName = ({ needed, wanted }: Redundancy): string => `${needed} of ${wanted}`
const percent = (share: number): number => 100 * share

/** Column by column. */
function meanOf(
  scenario: Scenario,
  world: Partial<WorldOptions>,
  measure: (world: World) => number[],
): number[] {
  const runs = range(scenario.runs).map((run) =>
    measure(new World({ ...scenario, dishonest: 0, ...world, seed: scenario.seed + run })),
  )
  return (runs[0] ?? []).map((_, column) => sum(runs.map((values) => values[column] ?? 0)) / runs.length)
}

/** In objects, for each cache lifetime and then for the baseline. */
function yearsTraffic(world: World, objects: number): number[] {
  const run = { redundancy: FULL_REDUNDANCY, hours: HOURS_PER_YEAR, cacheHours: CACHES }
  const outcomes = range(objects * CHUNKS_PER_STRIPE).map((chunk) => runGroup(world, chunk, run))
  return [
    ...CACHES.map(
      (_, at) =>
        sum(outcomes.map(({ traffic }) => traffic[at] ?? 0)) / (CHUNKS_NEEDED * FULL_REDUNDANCY.needed),
    ),
    sum(range(objects).map((object) => runReplicas(world, object, HOURS_PER_YEAR).traffic)),
  ]
}

const TRAFFIC = {
  yLabel: 'Repair traffic in a year, in objects',
  series: [...CACHES.map((hours) => (hours === 0 ? 'no cache' : `${hours} h cache`)), BASELINE],
}

function trafficByObjects(scenario: Scenario): Chart {
  const counts = [...new Set([1, 2, 3, 4].map((quarters) => Math.ceil((scenario.objects * quarters) / 4)))]
  const rows = counts.map((x) => ({ x, values: meanOf(scenario, {}, (world) => yearsTraffic(world, x)) }))
  return {
    ...TRAFFIC,
    title: `Repair traffic at ${scenario.churn} failures a node and year`,
    xLabel: 'Objects',
    rows,
  }
}

function trafficByChurn(scenario: Scenario): Chart {
  const objects = Math.ceil(scenario.objects / 4)
  const rows = [0.25, 0.5, 1, 2, 4].map((factor) => {
    const churn = factor * scenario.churn
    return { x: churn, values: meanOf(scenario, { churn }, (world) => yearsTraffic(world, objects)) }
  })
  return {
    ...TRAFFIC,
    title: `Repair traffic of ${objects} objects`,
    xLabel: 'Failures a node and year',
    rows,
  }
}

/** The lowest count in each month, of one chunk and one seed. */
function fragmentsOverTime(scenario: Scenario): Chart {
  const months = 120
  const codes = [80, 120].map(inner)
  const traces = codes.map((redundancy) => {
    const lows = Array<number | undefined>(months).fill(undefined)
    let [month, last] = [0, Infinity]
    const observe = (hours: number, honest: number): void => {
      for (; month < Math.floor((12 * hours) / HOURS_PER_YEAR); month++) lows[month + 1] = last
      lows[month] = Math.min(lows[month] ?? Infinity, (last = honest))
    }
    const world = new World({ ...scenario, dishonest: THIRD })
    const { isLost } = runGroup(world, 0, { redundancy, hours: (months / 12) * HOURS_PER_YEAR, observe })
    return lows.map((low) => low ?? (isLost ? 0 : last))
  })
  return {
    title: 'One chunk for ten years, with a third of the nodes dishonest',
    xLabel: 'Years',
    yLabel: "Fragments on honest nodes, each month's lowest",
    series: [...codes.map(innerName), 'needed'],
    rows: range(months).map((month) => ({
      x: (month + 1) / 12,
      values: [...traces.map((lows) => lows[month] ?? 0), FULL_REDUNDANCY.needed],
    })),
  }
}

function lossByDishonesty(scenario: Scenario): Chart {
  const codes = [64, 80, 96].map(inner)
  const lostShare = (objects: number, isLost: (object: number) => boolean): number =>
    percent(range(objects).filter(isLost).length / objects)
  const losses = (world: World): number[] => [
    ...codes.map((redundancy) =>
      lostShare(scenario.objects, (object) => {
        const groups = chunksOf(object, CHUNKS_PER_STRIPE).map((chunk) =>
          runGroup(world, chunk, { redundancy, hours: HOURS_PER_YEAR }),
        )
        return groups.filter(({ isLost }) => !isLost).length < CHUNKS_NEEDED
      }),
    ),
    lostShare(BASELINE_OBJECTS, (object) => runReplicas(world, object, HOURS_PER_YEAR).isLost),
  ]
  return {
    title: 'Objects lost in a year to nodes that claim and do not store',
    xLabel: 'Dishonest nodes, %',
    yLabel: 'Objects lost, %',
    series: [...codes.map(innerName), BASELINE],
    rows: [0.05, 0.2, 0.28, THIRD, 0.4, 0.45, 0.5, 0.55, 0.6].map((dishonest) => ({
      x: percent(dishonest),
      values: meanOf(scenario, { dishonest }, losses),
    })),
  }
}

function lossByAttack(scenario: Scenario): Chart {
  const shares = [0, 0.01, 0.02, 0.03, 0.05, 0.1, 0.15, 0.2, 0.25, 0.3, 0.4]
  const outerCodes = [10, 12, 14]
  const columns = [
    ...outerCodes.map((chunks) =>
      meanOf(scenario, {}, (world) => attackArchives(world, ATTACKED_OBJECTS, chunks, shares)),
    ),
    meanOf(scenario, {}, (world) => attackReplicas(world, ATTACKED_OBJECTS, shares)),
  ]
  return {
    title: `Objects lost to a targeted attack, of ${ATTACKED_OBJECTS.toLocaleString('en')}`,
    xLabel: 'Nodes attacked, %',
    yLabel: 'Objects lost, %',
    series: [...outerCodes.map((chunks) => `${CHUNKS_NEEDED} of ${chunks}`), BASELINE],
    rows: shares.map((share, at) => ({
      x: percent(share),
      values: columns.map((column) => percent(column[at] ?? 0)),
    })),
  }
}

export const FIGURES: Record<string, (scenario: Scenario) => Chart> = {
  '4a': trafficByObjects,
  '4b': trafficByChurn,
  '5': fragmentsOverTime,
  '6a': lossByDishonesty,
  '6b': lossByAttack,
}
