import { present } from '../../base/errors.ts'
import { inBatches } from '../../base/pipeline.ts'
import type { Stripe } from '../../generated/archive-state.ts'
import { type Health, healthOfPart, namesOf, weakerOf } from '../../ledger/health.ts'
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
  let weakest: Health | undefined
  for await (const groups of inBatches(stripes.flatMap(groupsOf), GROUPS_PER_INQUIRY)) {
    for (const view of await locator.locate(groups, signal))
      weakest = weakerOf(weakest, await healthOfGroup(view, retriever, signal))
  }
  return present(weakest)
}

/** A holder that newcomers have displaced still counts, but only if most members' lists name it: anyone can claim. */
async function healthOfGroup(view: View, retriever: Retriever, signal: AbortSignal): Promise<Health> {
  const { shape } = view.group
  const members = holdingMembersOf(view)
  const outsiders = view.holders.filter((holder) => !members.includes(holder))
  if (members.length === shape.wanted) return healthOfPart(namesOf(members), shape, [])
  const lists = await Promise.all(
    members
      .slice(0, outsiders.length === 0 ? 1 : LISTS_CONSULTED)
      .map(({ peer }) => retriever.witnessesOf(view.group, peer, signal).catch(() => undefined)),
  )
  const isNamed = (name: string): boolean => 2 * lists.filter((list) => list?.has(name)).length > lists.length
  const holders = namesOf([...members, ...outsiders.filter(({ name }) => isNamed(name))]).slice(
    0,
    shape.wanted,
  )
  const missing = lists
    .flatMap((list) => [...(list?.keys() ?? [])])
    .filter((name) => isNamed(name) && !holders.includes(name))
  return healthOfPart(holders, shape, holders.length < shape.wanted ? missing : [])
}
