import { toHex } from '../../base/bytes.ts'
import { ensure, present } from '../../base/errors.ts'
import { Limiter } from '../../base/limiter.ts'
import { shuffled } from '../../base/lists.ts'
import { abortable, scoped } from '../../base/signals.ts'
import type { Stamp } from '../../generated/archive.ts'
import { type Group, keyOfGroup } from '../groups.ts'
import { type Claim, membersOf, type View } from '../locate.ts'
import { MAX_WITNESSES, requestRepair } from '../protocol.ts'
import { FIRST_HAND_SHARE } from '../rules.ts'
import { mint, type Minted, parseWitnesses } from '../witnesses.ts'
import { cachersOf, fetchMinted } from './cached.ts'
import { type KeeperParts, liveGroup } from './parts.ts'

const REPAIRS_AT_ONCE = 4
const MAX_WAITING_REPAIRS = 256
const DEADLINE = { ms: requestRepair.timeoutMs, while: 'repairing a chunk' }
const NOT_SELECTED = 'This peer is not selected for that chunk'

/** A newcomer's half of a repair. It takes nothing on the requester's word. */
export class Repairs {
  readonly #parts: KeeperParts
  readonly #turns = new Limiter(REPAIRS_AT_ONCE, MAX_WAITING_REPAIRS)
  readonly #running = new Map<string, Promise<void>>()

  constructor(parts: KeeperParts) {
    this.#parts = parts
  }

  /** Resolves once this peer holds its fragment. All who ask at once share one repair. */
  async join(group: Group, stamp: Stamp, accused: readonly Uint8Array[], signal: AbortSignal): Promise<void> {
    const { fragments, tasks } = this.#parts
    const key = keyOfGroup(group)
    let repair = this.#running.get(key)
    if (repair === undefined) {
      if (fragments.has(group)) return
      const work = (inner: AbortSignal): Promise<void> =>
        this.#turns.run(() => this.#repair(group, stamp, new Set(accused.map(toHex)), inner), inner)
      repair = scoped([tasks.signal], work, DEADLINE).finally(() => this.#running.delete(key))
      this.#running.set(key, repair)
      tasks.spawn('repairing a chunk', () => repair)
    }
    await abortable(repair, signal)
  }

  async #repair(
    group: Group,
    stamp: Stamp,
    accused: ReadonlySet<string>,
    signal: AbortSignal,
  ): Promise<void> {
    const { locator, fragments, audits, self } = this.#parts
    const view = present((await locator.locate([group], signal))[0])
    const isSeatedWithout = (isOut: (claim: Claim) => boolean): boolean => {
      const candidates = view.candidates.filter((claim) => claim.name === self || !isOut(claim))
      return membersOf({ ...view, candidates }).some(({ name }) => name === self)
    }
    ensure(
      isSeatedWithout(({ name }) => accused.has(name)),
      'UNAUTHORIZED',
      NOT_SELECTED,
    )

    const isOut = (claim: Claim): boolean =>
      accused.has(claim.name) && (!claim.holds || audits.hasFailed(group, claim))
    let minted: Minted
    if (isSeatedWithout(isOut))
      minted = (await this.#fromCache(view, signal)) ?? (await this.#fromFragments(view, signal))
    else {
      minted = await this.#fromFragments(view, signal)
      const truth = parseWitnesses(minted.witnesses)
      const suspects = view.holders.filter(({ name }) => accused.has(name))
      await Promise.all(suspects.map((suspect) => audits.audit(group, suspect, truth, signal)))
      ensure(isSeatedWithout(isOut), 'UNAUTHORIZED', NOT_SELECTED)
    }
    if (liveGroup(this.#parts, group) !== undefined) await fragments.putRebuilt(stamp, minted)
  }

  async #fromCache(view: View, signal: AbortSignal): Promise<Minted | undefined> {
    const [cacher] = shuffled(cachersOf(view))
    if (cacher === undefined || Math.random() < FIRST_HAND_SHARE) return undefined
    return fetchMinted(this.#parts, view, cacher.peer, coveredBy(view), signal).catch(() => undefined)
  }

  async #fromFragments(view: View, signal: AbortSignal): Promise<Minted> {
    const { retriever, cache, network, audits } = this.#parts
    const { group } = view
    // Shuffled, so that the repairs of a group do not all lean on the same members.
    const sources = shuffled(view.holders.filter((holder) => !audits.hasFailed(group, holder)))
    let chunk = cache.get(keyOfGroup(group))
    if (chunk === undefined)
      cache.set(keyOfGroup(group), (chunk = await retriever.retrieve(group, sources, signal)))
    return mint(group, chunk, network.self, coveredBy(view), signal)
  }
}

/** A list covers the members, even those still to be repaired, and then the other holders. */
function coveredBy(view: View): Uint8Array[] {
  return [...new Set([...membersOf(view), ...view.holders])].slice(0, MAX_WITNESSES).map(({ peer }) => peer)
}
