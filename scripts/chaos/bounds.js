import { leastHolders, redundancyFor } from '../../dist/archive/shape.js'
import { sum } from '../../dist/base/lists.js'

const belowAThird = (count) => Math.floor((count - 1) / 3)

/** Resolves to a test of whether faults may strike together, by the threat model and the network as it is now. */
export async function boundsOf({ cluster, checker, load }) {
  const { committee, shards } = await cluster.view()
  const shardsOf = ({ identity }) => committee.find(({ id }) => id === identity.id)?.shards.length ?? 0
  let ofBuckets
  await checker.until('the buckets answer', async () => {
    ofBuckets = await Promise.all(load.buckets.map((bucket) => bucket.faultsTolerated()))
  })
  const mostFailing = Math.min(belowAThird(cluster.peers.length), belowAThird(committee.length), ...ofBuckets)
  const group = redundancyFor(cluster.founders)

  return (strikes) => {
    const faults = strikes.map(({ fault }) => fault)
    const families = faults.flatMap(({ family }) => family ?? [])
    const victims = strikes.flatMap(({ victim }) => victim ?? [])
    const failing = strikes.flatMap(({ fault, victim }) => (fault.victim === 'fails' ? victim : []))
    const cutsWritesShort = faults.some(({ family, victim }) => family === 'reach' || victim === 'client')
    const mostHarming = Math.min(
      // The next committee is smaller if stakers are late to stand for it.
      families.includes('membership') ? belowAThird(committee.length - 2) : Infinity,
      // An archive that reaches only the holders that its `put` needs survives fewer liars.
      cutsWritesShort ? leastHolders(group) - group.needed : Infinity,
    )
    return (
      new Set(families).size === families.length &&
      new Set(victims).size === victims.length &&
      strikes.every(({ fault }) => strikes.every(({ name }) => fault.onlyWith?.includes(name) ?? true)) &&
      faults.every(({ fits }) => fits?.(cluster) ?? true) &&
      faults.filter(({ harms }) => harms).length <= Math.max(0, mostHarming) &&
      failing.length <= mostFailing &&
      sum(failing.map(shardsOf)) <= belowAThird(shards)
    )
  }
}
