import { toHex } from '../../base/bytes.ts'
import { ensure, present } from '../../base/errors.ts'
import { KeyedLock, Limiter } from '../../base/limiter.ts'
import { shuffled } from '../../base/lists.ts'
import { abortable, scoped } from '../../base/signals.ts'
import type { Stamp } from '../../generated/archive.ts'
import type { Exchange } from '../../net/method.ts'
import { type Group, keyOfGroup } from '../groups.ts'
import { type Claim, membersOf, type View } from '../locate.ts'
import { requestRepair } from '../protocol.ts'
import { candidatesFor, firstHandShare } from '../rules.ts'
import { mint, type Minted, parseWitnesses } from '../witnesses.ts'
import { cachersOf, fetchMinted } from './cached.ts'
import { type KeeperParts, liveGroup } from './parts.ts'

export const REPAIRS_PER_ASKER = 4
const REPAIRS_AT_ONCE = 2 * REPAIRS_PER_ASKER
const MAX_WAITING_REPAIRS = 256
const DEADLINE = { ms: requestRepair.timeoutMs, while: 'repairing a chunk' }
const NOT_SELECTED = 'This peer is not selected for that chunk'

/** A newcomer's half of a repair. It takes nothing on the requester's word. */
export class Repairs {
  readonly #parts: KeeperParts
  readonly #turns = new Limiter(REPAIRS_AT_ONCE, MAX_WAITING_REPAIRS)
  readonly #running = new Map<string, { asker: string; done: Promise<void> }>()
  readonly #groups = new KeyedLock()

  constructor(parts: KeeperParts) {
    this.#parts = parts
  }

  /** Resolves once this peer holds its fragment. All who ask the same at once share one repair. */
  async join(
    group: Group,
    stamp: Stamp,
    accused: readonly Uint8Array[],
    { peer, signal }: Exchange,
  ): Promise<void> {
    if (this.#parts.fragments.has(group)) return
    const names = new Set(accused.map(toHex))
    const key = [keyOfGroup(group), ...[...names].sort()].join()
    await abortable(
      this.#running.get(key)?.done ?? this.#start(key, toHex(peer), group, stamp, names),
      signal,
    )
  }

  #start(key: string, asker: string, group: Group, stamp: Stamp, accused: Set<string>): Promise<void> {
    const { fragments, tasks } = this.#parts
    const started = [...this.#running.values()].filter((repair) => repair.asker === asker).length
    ensure(started < REPAIRS_PER_ASKER, 'BUSY', 'This peer is making several repairs for the asker already')
    const work = (signal: AbortSignal): Promise<void> =>
      this.#groups.run(
        keyOfGroup(group),
        async () => {
          if (!fragments.has(group))
            await this.#turns.run(() => this.#repair(group, stamp, accused, signal), signal)
        },
        signal,
      )
    const done = scoped([tasks.signal], work, DEADLINE).finally(() => this.#running.delete(key))
    this.#running.set(key, { asker, done })
    tasks.spawn('repairing a chunk', () => done)
    return done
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
    if (cacher === undefined || Math.random() < firstHandShare(view.group.shape)) return undefined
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
  return [...new Set([...membersOf(view), ...view.holders])]
    .slice(0, candidatesFor(view.group.shape.wanted))
    .map(({ peer }) => peer)
}
