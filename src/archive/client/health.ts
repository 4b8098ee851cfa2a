import { inBatches } from '../../base/pipeline.ts'
import type { Stripe } from '../../generated/archive-state.ts'
import type { Health } from '../../ledger/service.ts'
import { holdingMembersOf, type Locator, type View } from '../locate.ts'
import { GROUPS_PER_INQUIRY } from '../protocol.ts'
import type { Retriever } from '../retrieve.ts'
import { groupsOf } from './outer.ts'

const LISTS_CONSULTED = 7

/** Of the weakest group, by its members' claims. `stripes` is not empty. */
export async function healthOf(
  stripes: readonly Stripe[],
  locator: Locator,
  retriever: Retriever,
  signal: AbortSignal,
): Promise<Health> {
  let weakest = { held: Infinity, wanted: 0, needed: 0 }
  for await (const groups of inBatches(stripes.flatMap(groupsOf), GROUPS_PER_INQUIRY)) {
    for (const view of await locator.locate(groups, signal)) {
      const { wanted, needed } = view.group.shape
      const held = Math.min(wanted, await countHeld(view, retriever, signal))
      if (held < weakest.held) weakest = { held, wanted, needed }
    }
  }
  return weakest
}

/** A holder that newcomers have displaced still counts, but only if most members' lists name it: anyone can claim. */
async function countHeld(view: View, retriever: Retriever, signal: AbortSignal): Promise<number> {
  const members = holdingMembersOf(view)
  const outsiders = view.holders.filter((holder) => !members.includes(holder))
  if (members.length === view.group.shape.wanted || outsiders.length === 0) return members.length
  const lists = await Promise.all(
    members
      .slice(0, LISTS_CONSULTED)
      .map(({ peer }) => retriever.witnessesOf(view.group, peer, signal).catch(() => undefined)),
  )
  const isNamed = (name: string): boolean => 2 * lists.filter((list) => list?.has(name)).length > lists.length
  return members.length + outsiders.filter(({ name }) => isNamed(name)).length
}
