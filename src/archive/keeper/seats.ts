// Whether this peer has a seat in a group. It takes nothing on the asker's word.
import { toHex } from '../../base/bytes.ts'
import { ensure } from '../../base/errors.ts'
import { Recent } from '../../base/recent.ts'
import type { Candidacy, RepairRequest, Stamp } from '../../generated/archive.ts'
import type { Claim } from '../claims.ts'
import { type Group, keyOfGroup, keyOfMember } from '../groups.ts'
import type { View } from '../locate.ts'
import { requestRepair } from '../protocol.ts'
import { timingFor } from '../rules.ts'
import type { KeeperParts } from './parts.ts'

const NOT_SELECTED = 'This peer is not selected for that chunk'
/** For an empty member to repair itself. It is longer for each seat that the member must win first. */
const CHANCE_MS = 25_000
const MAX_FORFEITS = 4096

export function ensureSeated({ self }: KeeperParts, members: readonly Claim[]): void {
  ensure(
    members.some(({ name }) => name === self),
    'UNAUTHORIZED',
    NOT_SELECTED,
  )
}

/** The group, from the candidates that an asker shows, and whoever it has left out. */
export async function viewAsCandidate(
  { fragments, parting, locator, network, self }: KeeperParts,
  group: Group,
  shown: readonly Candidacy[],
  signal: AbortSignal,
): Promise<View> {
  ensure(fragments.canHold(group), 'NO_SPACE', 'This peer has no room for the fragment')
  ensure(!parting.has(keyOfGroup(group)), 'UNAUTHORIZED', NOT_SELECTED)
  const own = { peer: network.self, proof: fragments.proofFor(group), holds: false, caches: false }
  return locator.retrace(group, [...shown.filter(({ peer }) => toHex(peer) !== self), own], signal)
}

/** A newcomer's checks on the members whose seats it is told to take. */
export class Contests {
  readonly #parts: KeeperParts
  /** Members that stayed empty when this peer asked them to repair. */
  readonly #forfeits: Recent<string, true>

  constructor(parts: KeeperParts) {
    this.#parts = parts
    this.#forfeits = new Recent(MAX_FORFEITS, Math.ceil(timingFor(parts.ledger.genesis.epochMs).viewMs))
  }

  forgive(): void {
    this.#forfeits.clear()
  }

  /**
   * Returns the members, this peer among them, or throws. An accused peer that claims its fragment loses its
   * seat only by failing `audit`. An empty one is first asked to repair, so one empty seat admits one newcomer.
   */
  async win(
    view: View,
    stamp: Stamp,
    accused: ReadonlySet<string>,
    audit: (suspects: Claim[]) => Promise<unknown>,
    signal: AbortSignal,
  ): Promise<Claim[]> {
    const { audits, self } = this.#parts
    const { group, candidates } = view
    const unjudged = new Set([...accused].filter((name) => name !== self))
    const ousted: Claim[] = []
    for (let depth = 1; ; depth++) {
      const standing = candidates.filter((claim) => !ousted.includes(claim))
      const members = standing.slice(0, group.shape.wanted)
      if (members.some(({ name }) => name === self)) return members
      ensureSeated(
        this.#parts,
        standing.filter(({ name }) => !unjudged.has(name)).slice(0, group.shape.wanted),
      )

      const contested = members.filter(({ name }) => unjudged.delete(name))
      const suspects = contested.filter(({ holds }) => holds)
      const empty = contested.filter(({ holds }) => !holds)
      const request = { stamp, accused: ousted.map(({ peer }) => peer), candidates }
      const stillEmpty = await this.#stillEmpty(group, empty, request, depth * CHANCE_MS, signal)
      const unproven = suspects.filter((suspect) => !audits.hasFailed(group, suspect))
      if (unproven.length > 0) await audit(unproven)
      ousted.push(...stillEmpty, ...suspects.filter((suspect) => audits.hasFailed(group, suspect)))
    }
  }

  async #stillEmpty(
    group: Group,
    empty: readonly Claim[],
    request: Omit<RepairRequest, 'height'>,
    timeoutMs: number,
    signal: AbortSignal,
  ): Promise<Claim[]> {
    const { network, ledger, locator } = this.#parts
    const ask = ({ peer }: Claim): Promise<null> =>
      network.call(peer, requestRepair, { ...request, height: ledger.height }, { signal, timeoutMs })
    const unasked = empty.filter((member) => !this.#forfeits.has(keyOfMember(group, member)))
    await Promise.allSettled(unasked.map(ask))
    const filled = await locator.holdersAmong(group, unasked, signal)
    for (const member of unasked)
      if (!filled.has(member.name)) this.#forfeits.set(keyOfMember(group, member), true)
    return empty.filter(({ name }) => !filled.has(name))
  }
}
