// A targeted attack, too quick for any repair. The attacker sees every group, but not which make up an object.
import { CHUNKS_NEEDED, FULL_REDUNDANCY } from '../archive/shape.ts'
import { range } from '../base/lists.ts'
import { chunksOf, isTrueHolder, writeGroup } from './group.ts'
import { COPIES, placeCopy } from './replication.ts'
import type { World } from './world.ts'

/** Takes one group after another below `needed`. For each budget, ascending, it tells which groups then survive. */
function* attack(
  world: World,
  groups: number[][],
  needed: number,
  shares: readonly number[],
): Generator<boolean[]> {
  const order = groups
    .map((holders, at) => ({ holders, lot: world.choice(at, -1) }))
    .sort((a, b) => a.lot - b.lot)
  const killed = new Set<number>()
  const alive = (holders: number[]): number[] => holders.filter((place) => !killed.has(place))
  let next = 0
  for (const share of shares) {
    for (let target; (target = order[next]) !== undefined; next++) {
      const victims = alive(target.holders).slice(needed - 1)
      if (killed.size + victims.length > share * world.options.nodes) break
      for (const victim of victims) killed.add(victim)
    }
    yield groups.map((holders) => alive(holders).length >= needed)
  }
}

/** The share of objects lost, for each share of the nodes attacked. */
export function attackArchives(
  world: World,
  objects: number,
  chunks: number,
  shares: readonly number[],
): number[] {
  const { needed, wanted } = FULL_REDUNDANCY
  const groups = range(objects * chunks).map((chunk) =>
    writeGroup(world, chunk, wanted)
      .filter(isTrueHolder)
      .map(({ node }) => node.place),
  )
  return [...attack(world, groups, needed, shares)].map((survives) => {
    const isLost = (object: number): boolean =>
      chunksOf(object, chunks).filter((chunk) => survives[chunk]).length < CHUNKS_NEEDED
    return range(objects).filter(isLost).length / objects
  })
}

export function attackReplicas(world: World, objects: number, shares: readonly number[]): number[] {
  const groups = range(objects).map((object) =>
    range(COPIES).map((turn) => placeCopy(world, object, turn, 0).place),
  )
  return [...attack(world, groups, 1, shares)].map(
    (survives) => survives.filter((is) => !is).length / objects,
  )
}
