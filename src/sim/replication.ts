// The paper's baseline: three copies on random nodes, and a new one as soon as one fails.
import { range } from '../base/lists.ts'
import type { Node, World } from './world.ts'

export const COPIES = 3

export function placeCopy(world: World, object: number, turn: number, hours: number): Node {
  return world.nodeAt(Math.floor(world.choice(-1 - object, turn) * world.options.nodes), hours)
}

/** An object is lost once no honest node has it. Traffic is in objects. */
export function runReplicas(
  world: World,
  object: number,
  hours: number,
): { isLost: boolean; traffic: number } {
  let holders = range(COPIES).map((turn) => placeCopy(world, object, turn, 0))
  for (let traffic = 0, turn = COPIES; ; turn++) {
    const now = Math.min(...holders.map(({ failsAt }) => failsAt))
    if (now < hours) holders = holders.filter(({ failsAt }) => failsAt > now)
    if (!holders.some(({ isHonest }) => isHonest)) return { isLost: true, traffic }
    if (now >= hours) return { isLost: false, traffic }
    holders.push(placeCopy(world, object, turn, now))
    traffic++
  }
}
