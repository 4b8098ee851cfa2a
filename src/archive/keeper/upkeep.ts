import { toBase64Url } from '../../base/bytes.ts'
import { hasCode } from '../../base/errors.ts'
import { shuffled, sum } from '../../base/lists.ts'
import { forEachAhead, inBatches } from '../../base/pipeline.ts'
import { throwIfAborted } from '../../base/signals.ts'
import { hash } from '../../crypto/hash.ts'
import type { GroupName } from '../../generated/archive.ts'
import { type Group, keyOfGroup } from '../groups.ts'
import type { Claim, View } from '../locate.ts'
import { GROUPS_PER_INQUIRY, requestRepair } from '../protocol.ts'
import type { Listed, Roll } from '../registry.ts'
import { candidatesFor, type Review, type Timing, Vigil } from '../rules.ts'
import { parseWitnesses } from '../witnesses.ts'
import { type KeeperParts, liveGroup } from './parts.ts'
import { REPAIRS_PER_ASKER } from './repair.ts'

/** This holder's view of one group. */
interface Watch {
  group: Group
  vigil: Vigil
  /** From 1 to 2. Holders wait for different times, so that one asks for a repair and the rest find it done. */
  patience: number
  members: Pick<Listed, 'peer' | 'name'>[]
  /** Set while the group was whole, with this peer in it, when it was last located. */
  calm?: { at: number; reach: number; neighbours: string }
}

/** With no grace, and no trust in an earlier view. */
export const AT_ONCE: Timing = { roundMs: 0, graceMs: 0, viewMs: 0 }

/** Watches the groups of this peer's fragments: it asks for repairs, and drops what is no longer wanted here. */
export class Upkeep {
  readonly #parts: KeeperParts
  /** Peers that let a repair request time out in this round. They would hold up each of their groups in turn. */
  readonly #stalled = new Set<string>()
  readonly #watches = new Map<string, Watch>()

  constructor(parts: KeeperParts) {
    this.#parts = parts
  }

  /** Returns how many repairs it asked for; only the next round shows which were made. Rounds must not overlap. */
  async round(timing: Timing, signal: AbortSignal): Promise<number> {
    this.#stalled.clear()
    const unseen = new Set(this.#watches.keys())
    let requests = 0
    for await (const names of inBatches(this.#parts.fragments.groups(), GROUPS_PER_INQUIRY)) {
      for (const name of names) unseen.delete(keyOfGroup(name))
      requests += await this.#tendAll(names, timing, signal)
    }
    for (const key of unseen) this.#watches.delete(key)
    return requests
  }

  /** Gives up its seat in these groups, asks for the repairs, and drops each fragment whose group is then whole. */
  async handOver(names: readonly GroupName[], signal: AbortSignal): Promise<void> {
    const { parting } = this.#parts
    for (const name of names) parting.add(keyOfGroup(name))
    try {
      if ((await this.#tendAll(names, AT_ONCE, signal)) > 0) await this.#tendAll(names, AT_ONCE, signal)
    } finally {
      parting.clear()
    }
  }

  /** Audits up to `count` of the members that the last round found. The next round acts on a failure. */
  async audit(name: GroupName, count: number, signal: AbortSignal): Promise<void> {
    const { fragments, audits, self } = this.#parts
    const watch = this.#watches.get(keyOfGroup(name))
    if (watch === undefined || !fragments.has(name)) return
    const witnesses = parseWitnesses((await fragments.get(name, true)).witnesses)
    for (const member of shuffled(watch.members.filter((other) => other.name !== self)).slice(0, count)) {
      await audits.audit(watch.group, member, witnesses, signal)
      if (audits.hasFailed(watch.group, member)) watch.calm = undefined
    }
  }

  /** Drops the fragments whose lease has ended: under one lease, or under any. */
  async collect(lease?: string): Promise<void> {
    const { fragments, cache } = this.#parts
    for await (const name of fragments.groups(lease)) {
      if (liveGroup(this.#parts, name) !== undefined) continue
      cache.delete(keyOfGroup(name))
      await fragments.delete(name)
    }
  }

  #watch(name: GroupName): Watch | undefined {
    const group = liveGroup(this.#parts, name)
    if (group === undefined) return undefined
    const key = keyOfGroup(name)
    const watch = this.#watches.get(key) ?? {
      group,
      vigil: new Vigil(group.shape.wanted),
      patience: 1 + Math.random(),
      members: [],
    }
    this.#watches.set(key, watch)
    return watch
  }

  async #tendAll(names: readonly GroupName[], timing: Timing, signal: AbortSignal): Promise<number> {
    const { locator, clock } = this.#parts
    const { roll } = locator.registry
    const watches = names.flatMap((name) => this.#watch(name) ?? [])
    const calm = watches.filter(
      ({ calm, group }) =>
        calm &&
        clock.now() < calm.at + timing.viewMs &&
        neighboursOf(roll, group, calm.reach) === calm.neighbours,
    )
    const confirmed = new Set(await locator.confirm(calm, signal))
    const doubtful = watches.filter((watch) => !confirmed.has(watch)).map(({ group }) => group)
    const requests: number[] = []
    await forEachAhead(
      await locator.locate(doubtful, signal),
      REPAIRS_PER_ASKER,
      async (view, inner) => requests.push(await this.#tend(view, roll, timing, inner)),
      signal,
    )
    return sum(requests)
  }

  async #tend(view: View, roll: Roll, timing: Timing, signal: AbortSignal): Promise<number> {
    const { fragments, audits, clock, self } = this.#parts
    const { group } = view
    const watch = this.#watch(group)
    if (watch === undefined || !fragments.has(group)) return 0
    const [now, graceMs] = [clock.now(), timing.graceMs * watch.patience]
    const review = watch.vigil.review(view.candidates, now, graceMs, (claim) =>
      audits.hasFailed(group, claim),
    )
    const isSeated = review.members.some(({ name }) => name === self)
    watch.members = review.members.filter(({ holds }) => holds).map(({ peer, name }) => ({ peer, name }))
    const reach = Math.max(candidatesFor(group.shape.wanted), ...view.candidates.map(({ rank }) => rank))
    watch.calm =
      review.isWhole && isSeated && review.invited.length + review.accused.length === 0
        ? { at: now, reach, neighbours: neighboursOf(roll, group, reach) }
        : undefined
    if (!isSeated && watch.vigil.mayTrim(now, graceMs)) {
      await fragments.delete(group)
      return 0
    }
    return review.invited.length > 0 ? this.#requestRepairs(group, review, signal) : 0
  }

  async #requestRepairs(
    group: Group,
    { invited, accused }: Review<Claim>,
    signal: AbortSignal,
  ): Promise<number> {
    const { network, ledger, fragments, audits } = this.#parts
    const header = await fragments.get(group, true).catch(() => undefined)
    if (header === undefined) return 0
    const request = {
      stamp: { ...group, seals: header.seals },
      height: ledger.height,
      accused: accused.map(({ peer }) => peer),
    }
    const refusals: string[] = []
    const ask = async ({ peer, name }: Claim): Promise<void> => {
      if (this.#stalled.has(name)) return
      try {
        await network.call(peer, requestRepair, request, { signal })
      } catch (error) {
        throwIfAborted(signal)
        if (hasCode(error, 'TIMEOUT')) this.#stalled.add(name)
        if (hasCode(error, 'UNAUTHORIZED')) refusals.push(name)
      }
    }
    // The first repair fills a cache for the others.
    for (const claim of invited.slice(0, 1)) await ask(claim)
    await Promise.all(invited.slice(1).map(ask))
    // A newcomer audits the accused too, so its refusal is a reason to look again.
    for (const suspect of refusals.length > 0 ? accused.filter(({ holds }) => holds) : []) {
      await audits.audit(group, suspect, parseWitnesses(header.witnesses), signal)
    }
    return invited.length
  }
}

/** Changes when a peer joins or leaves within `reach` of the chunk, and not for those further off. */
function neighboursOf(roll: Roll, { chunk }: Group, reach: number): string {
  return toBase64Url(hash(...roll.nearest(chunk, reach).flatMap(({ peer, left }) => (left ? [] : [peer]))))
}
