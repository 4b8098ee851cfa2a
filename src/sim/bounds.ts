// The bounds of the paper's section 4.4.
import type { Redundancy } from '../archive/shape.ts'
import { range, sum } from '../base/lists.ts'
import { HOURS_PER_YEAR } from './world.ts'

export interface OuterCode {
  chunksNeeded: number
  chunks: number
}

export interface ChurnModel extends Redundancy, OuterCode {
  nodes: number
  dishonest: number
  /** Failures for each node and year. */
  churn: number
  /** A group is refilled once in so many hours. */
  repairHours: number
  years: number
}

export interface ChurnOdds {
  /** That one group falls below K honest members. */
  group: number
  /** Lemma 4.1: that any group of an object does. */
  anyGroup: number
  /** That more do than the outer code can spare. */
  object: number
}

function logChoose(n: number, k: number): number {
  return k < 0 || k > n ? -Infinity : sum(range(k).map((at) => Math.log((n - at) / (at + 1))))
}

function binomial(trials: number, odds: number): number[] {
  return range(trials + 1).map(
    (hits) => Math.exp(logChoose(trials, hits)) * odds ** hits * (1 - odds) ** (trials - hits),
  )
}

/** 1 − (1 − odds)^trials, without losing odds far below a double's precision. */
function atLeastOnce(odds: number, trials: number): number {
  return -Math.expm1(trials * Math.log1p(-Math.min(1, odds)))
}

type Matrix = number[][]

function applied(vector: number[], matrix: Matrix): number[] {
  return vector.map((_, to) => sum(vector.map((odds, from) => odds * (matrix[from]?.[to] ?? 0))))
}

/** A Markov chain on the number of honest members. The states below K absorb. */
export function churnOdds(model: ChurnModel): ChurnOdds {
  const { needed, wanted, nodes, dishonest, chunks, chunksNeeded } = model
  const states = range(wanted + 1)
  const liars = Math.round(nodes * dishonest)
  const stays = Math.exp((-model.churn * model.repairHours) / HOURS_PER_YEAR)
  const refills = states.map((seats) => binomial(seats, 1 - dishonest))
  const step = states.map((honest) => {
    const row = states.map((state) => Number(honest < needed && state === honest))
    if (honest < needed) return row
    const liarsStaying = binomial(wanted - honest, stays)
    for (const [left, odds] of binomial(honest, stays).entries()) {
      if (left < needed) row[left] = (row[left] ?? 0) + odds
      else {
        for (const [liarsLeft, liarOdds] of liarsStaying.entries()) {
          for (const [joined, joinOdds] of (refills[wanted - left - liarsLeft] ?? []).entries()) {
            row[left + joined] = (row[left + joined] ?? 0) + odds * liarOdds * joinOdds
          }
        }
      }
    }
    return row
  })
  let vector = states.map((honest) =>
    Math.exp(logChoose(nodes - liars, honest) + logChoose(liars, wanted - honest) - logChoose(nodes, wanted)),
  )
  let power = step
  for (
    let steps = Math.ceil((model.years * HOURS_PER_YEAR) / model.repairHours);
    steps > 0;
    steps = Math.floor(steps / 2)
  ) {
    if (steps % 2 === 1) vector = applied(vector, power)
    const factor = power
    power = factor.map((row) => applied(row, factor))
  }
  const group = Math.min(1, sum(vector.slice(0, needed)))
  return {
    group,
    anyGroup: atLeastOnce(group, chunks),
    object: sum(binomial(chunks, group).slice(chunks - chunksNeeded + 1)),
  }
}

/** Lemma 4.2: the odds that an attacker who destroys `groups` chunks, blindly, destroys any one of `objects`. */
export function attackOdds({ chunks, chunksNeeded }: OuterCode, objects: number, groups: number): number {
  const spare = chunks - chunksNeeded
  const sameObject = range(spare).reduce(
    (odds, at) => (odds * (chunks - at - 1)) / (objects * chunks - at - 1),
    1,
  )
  return groups > spare ? atLeastOnce(sameObject, Math.exp(logChoose(groups, spare + 1))) : 0
}
