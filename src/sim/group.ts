// One chunk's group through time, under the rules that real keepers follow.
import {
  bestFirst,
  type Candidate,
  candidatesFor,
  FIRST_HAND_SHARE,
  scoreOf,
  timingFor,
  Vigil,
} from '../archive/rules.ts'
import { type Redundancy, votersNeeded } from '../archive/shape.ts'
import { range } from '../base/lists.ts'
import type { Node, World } from './world.ts'

export interface Contender extends Candidate {
  node: Node
  rank: number
}

export interface GroupRun {
  redundancy: Redundancy
  hours: number
  /** Traffic is counted for each of these cache lifetimes, since a cache changes nothing else. */
  cacheHours?: readonly number[]
  /** Told the count of true fragments whenever it may have changed. */
  observe?(hours: number, honest: number): void
}

export interface GroupOutcome {
  isLost: boolean
  /** In fragments, for each cache lifetime. */
  traffic: number[]
}

const HOUR_MS = 3_600_000
export const GRACE_HOURS = timingFor(24 * HOUR_MS).graceMs / HOUR_MS

function contender(world: World, chunk: number, node: Node, rank: number): Contender {
  const name = node.generation * world.options.nodes + node.place
  return { name, node, rank, score: scoreOf(rank, world.luckOf(node, chunk)), holds: false }
}

/** The candidates, best first, just after the writer has filled the group. */
export function writeGroup(world: World, chunk: number, wanted: number): Contender[] {
  const places = world.nearest(chunk, candidatesFor(wanted))
  const candidates = bestFirst(
    places.map((place, at) => contender(world, chunk, world.nodeAt(place, 0), at + 1)),
  )
  for (const member of candidates.slice(0, wanted)) member.holds = true
  return candidates
}

export function isTrueHolder({ holds, node }: Contender): boolean {
  return holds && node.isHonest
}

/** The events are a candidate's failure and the end of a grace period. A repair itself takes no time. */
export function runGroup(world: World, chunk: number, run: GroupRun): GroupOutcome {
  const { needed, wanted } = run.redundancy
  const candidates = writeGroup(world, chunk, wanted)
  const vigil = new Vigil(wanted)
  const caches = (run.cacheHours ?? []).map((hours) => ({
    hours,
    traffic: 0,
    cachers: [] as { node: Node; until: number }[],
  }))
  const alarms: number[] = []
  let repairs = 0

  const repair = (newcomer: Contender, voters: number, now: number): void => {
    newcomer.holds = true
    if (!newcomer.node.isHonest) return
    const mayUseCache =
      world.choice(chunk, repairs++) >= FIRST_HAND_SHARE && voters >= votersNeeded(run.redundancy)
    for (const cache of caches) {
      cache.cachers = cache.cachers.filter(({ node, until }) => now < Math.min(until, node.failsAt))
      const isHit = mayUseCache && cache.cachers.length > 0
      cache.traffic += isHit ? 1 : needed
      if (!isHit) cache.cachers.push({ node: newcomer.node, until: now + cache.hours })
    }
  }

  for (let now = 0; now < run.hours;) {
    const honest = count(candidates, isTrueHolder)
    run.observe?.(now, honest)
    if (honest < needed) return { isLost: true, traffic: caches.map(({ traffic }) => traffic) }

    const failing = candidates.reduce((first, other) =>
      other.node.failsAt < first.node.failsAt ? other : first,
    )
    now = Math.min(failing.node.failsAt, alarms[0] ?? Infinity)
    if (now === alarms[0]) alarms.shift()
    else {
      Object.assign(failing, contender(world, chunk, world.successorOf(failing.node), failing.rank))
      bestFirst(candidates)
    }
    const { members, invited, isWhole } = vigil.review(candidates, now, GRACE_HOURS)
    const voters = invited.length > 0 ? count(members, isTrueHolder) : 0
    for (const newcomer of invited) repair(newcomer, voters, now)
    if (vigil.mayTrim(now, GRACE_HOURS))
      for (const outsider of candidates.slice(wanted)) outsider.holds = false
    const isSettled = isWhole && count(candidates, ({ holds }) => holds) === members.length
    if (!isSettled && alarms.at(-1) !== now + GRACE_HOURS) alarms.push(now + GRACE_HOURS)
  }
  return { isLost: false, traffic: caches.map(({ traffic }) => traffic) }
}

function count<T>(items: readonly T[], test: (item: T) => boolean): number {
  let total = 0
  for (const item of items) if (test(item)) total++
  return total
}

/** The numbers of one object's chunks. */
export function chunksOf(object: number, chunks: number): number[] {
  return range(chunks).map((at) => object * chunks + at)
}
