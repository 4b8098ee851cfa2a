import { toBase64Url } from '../../base/bytes.ts'
import { shuffled, sum } from '../../base/lists.ts'
import { forEachAhead, inBatches } from '../../base/pipeline.ts'
import { hash } from '../../crypto/hash.ts'
import type { GroupName } from '../../generated/archive.ts'
import type { Claim } from '../claims.ts'
import { type Group, keyOfGroup } from '../groups.ts'
import type { View } from '../locate.ts'
import { GROUPS_PER_INQUIRY } from '../protocol.ts'
import type { Contact, Roll } from '../registry.ts'
import { candidatesFor, type Timing, Vigil } from '../rules.ts'
import type { Witnesses } from '../witnesses.ts'
import { auditAtFirstHand, passesSpotCheck, provesWhole } from './inspection.ts'
import { Invitations } from './invitations.ts'
import { type KeeperParts, liveGroup } from './parts.ts'
import { REPAIRS_PER_ASKER } from './repair.ts'

/** This holder's view of one group. */
interface Watch {
  group: Group
  vigil: Vigil
  /** From 1 to 2. Holders wait for different times, so that one asks for a repair and the rest find it done. */
  patience: number
  members: Contact[]
  /** Those that claim a seat, but have failed an audit. */
  liars: Contact[]
  /** The true digests of the holders, from when it last audited them all. */
  audited?: Witnesses
  /** Set while the group was whole, with this peer in it, when it was last located. */
  calm?: { at: number; reach: number; neighbours: string }
}

/** With no grace, and no trust in an earlier view. */
export const AT_ONCE: Timing = { roundMs: 0, graceMs: 0, viewMs: 0 }

/** Watches the groups of this peer's fragments: it asks for repairs, and drops what is no longer wanted here. */
export class Upkeep {
  readonly #parts: KeeperParts
  readonly #invitations: Invitations
  readonly #watches = new Map<string, Watch>()

  constructor(parts: KeeperParts) {
    this.#parts = parts
    this.#invitations = new Invitations(parts)
  }

  /** Returns how many repairs it asked for, and trims it put off. Rounds must not overlap. */
  async round(timing: Timing, signal: AbortSignal): Promise<number> {
    this.#invitations.beginRound()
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

  /**
   * Audits a member that the last round found: any, or the one seated next after this peer, so that all
   * are covered if all do so. One liar is a reason to audit every holder. Says whether it came to that.
   */
  async audit(name: GroupName, whom: 'any' | 'next', signal: AbortSignal): Promise<boolean> {
    const { locator, self } = this.#parts
    const watch = this.#watches.get(keyOfGroup(name))
    if (watch === undefined) return false
    const { group, members } = watch
    const own = members.findIndex((member) => member.name === self)
    const others = [...members.slice(own + 1), ...members.slice(0, Math.max(0, own))]
    const [member] = whom === 'any' ? shuffled(others) : others
    if (own < 0 || member === undefined) return false
    const passes = await passesSpotCheck(this.#parts, watch, member, signal)
    if (passes && (await this.#verdictsStand(watch, signal))) return false
    const view = await locator.locateOne(group, signal)
    const suspects = view.holders.filter((holder) => holder.name !== self)
    watch.audited = await auditAtFirstHand(this.#parts, view, suspects, signal)
    watch.calm = undefined
    return true
  }

  /** Drops the fragments whose lease has ended: under one lease, or under any. */
  async collect(lease?: string): Promise<void> {
    const { fragments, cache, pieces } = this.#parts
    if (!pieces.mayDelete) return
    for await (const name of fragments.groups(lease)) {
      if (liveGroup(this.#parts, name) !== undefined) continue
      cache.delete(keyOfGroup(name))
      await fragments.delete(name)
    }
  }

  /** Where there are liars, a member that has come since may be one too, and a liar may have mended its ways. */
  async #verdictsStand({ group, members, liars, audited }: Watch, signal: AbortSignal): Promise<boolean> {
    const { audits, self } = this.#parts
    const [liar] = shuffled(liars)
    if (liar === undefined) return true
    if (audited === undefined || members.some(({ name }) => name !== self && !audited.has(name))) return false
    return !(await audits.passes(group, liar, audited, signal))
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
      liars: [],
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
    watch.members = holdersAmong(review.members)
    watch.liars = holdersAmong(review.accused)
    const reach = Math.max(candidatesFor(group.shape.wanted), ...view.candidates.map(({ rank }) => rank))
    watch.calm =
      review.isWhole && isSeated && review.invited.length + review.accused.length === 0
        ? { at: now, reach, neighbours: neighboursOf(roll, group, reach) }
        : undefined
    if (!isSeated && watch.vigil.mayTrim(now, graceMs)) {
      if (!(await provesWhole(this.#parts, view, review.members, signal))) return 1
      await fragments.delete(group)
      return 0
    }
    await this.#invitations.send(view, review, signal)
    return review.invited.length
  }
}

/** Without their claims, whose proofs would keep whole answers in memory. */
function holdersAmong(claims: readonly Claim[]): Contact[] {
  return claims.filter(({ holds }) => holds).map(({ peer, name }) => ({ peer, name }))
}

/** Changes when a peer joins or leaves within `reach` of the chunk, and not for those further off. */
function neighboursOf(roll: Roll, { chunk }: Group, reach: number): string {
  return toBase64Url(hash(...roll.nearest(chunk, reach).flatMap(({ peer, left }) => (left ? [] : [peer]))))
}
