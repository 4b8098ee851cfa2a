import { toHex } from '../../base/bytes.ts'
import { ensure, hasCode } from '../../base/errors.ts'
import { KeyedLock, Limiter } from '../../base/limiter.ts'
import { shuffled } from '../../base/lists.ts'
import { abortable } from '../../base/signals.ts'
import type { RepairRequest, Stamp } from '../../generated/archive.ts'
import type { Exchange } from '../../net/method.ts'
import type { Claim } from '../claims.ts'
import { type Group, keyOfGroup, keyOfMember } from '../groups.ts'
import type { View } from '../locate.ts'
import { FIRST_HAND_SHARE, timingFor } from '../rules.ts'
import { mint, type Minted } from '../witnesses.ts'
import { Backoff } from './backoff.ts'
import { cachersOf, fetchMinted } from './cached.ts'
import { chunkOf, fromCache } from './chunks.ts'
import { auditAtFirstHand } from './inspection.ts'
import { type KeeperParts, liveGroup } from './parts.ts'
import { Contests, viewAsCandidate } from './seats.ts'

type Request = RepairRequest & { stamp: Stamp }

export const REPAIRS_PER_ASKER = 4
const REPAIRS_AT_ONCE = 2 * REPAIRS_PER_ASKER
const MAX_OPEN_REQUESTS = 256

/** A newcomer's half of a repair. */
export class Repairs {
  readonly #parts: KeeperParts
  readonly #contests: Contests
  /** For a group that it could not decode, and for an asker whose request about a group it refused. */
  readonly #backoff: Backoff
  readonly #turns = new Limiter(REPAIRS_AT_ONCE, MAX_OPEN_REQUESTS)
  readonly #open = new Map<string, { asker: string; done: Promise<void> }>()
  readonly #groups = new KeyedLock()

  constructor(parts: KeeperParts) {
    this.#parts = parts
    this.#contests = new Contests(parts)
    this.#backoff = new Backoff(parts.clock, timingFor(parts.ledger.genesis.epochMs).roundMs)
  }

  /** Resolves once this peer holds its fragment. The repair goes on if the asker leaves. */
  async join(group: Group, request: Request, { peer, signal }: Exchange): Promise<void> {
    if (this.#parts.fragments.has(group)) return
    const asker = toHex(peer)
    const key = keyOfMember(group, { name: asker })
    await abortable(this.#open.get(key)?.done ?? this.#start(key, asker, group, request), signal)
  }

  /** Forgets all that has failed, so that the next requests are tried afresh. */
  forgive(): void {
    this.#backoff.clear()
    this.#contests.forgive()
  }

  #start(key: string, asker: string, group: Group, request: Request): Promise<void> {
    const { fragments, tasks } = this.#parts
    const started = [...this.#open.values()].filter((repair) => repair.asker === asker).length
    const hasRoom = started < REPAIRS_PER_ASKER && this.#open.size < MAX_OPEN_REQUESTS
    ensure(hasRoom, 'BUSY', 'This peer is making several repairs already')
    const work = async (signal: AbortSignal): Promise<void> => {
      if (fragments.has(group)) return
      const isWaiting = this.#backoff.isWaiting(key) || this.#backoff.isWaiting(keyOfGroup(group))
      ensure(!isWaiting, 'BUSY', 'This repair came to nothing a short while ago')
      await this.#repair(group, request, signal).catch((error: unknown) => {
        if (hasCode(error, 'UNAUTHORIZED')) this.#backoff.noteFailure(key)
        if (hasCode(error, 'UNAVAILABLE')) this.#backoff.noteFailure(keyOfGroup(group))
        throw error
      })
    }
    const done = this.#groups
      .run(keyOfGroup(group), () => work(tasks.signal), tasks.signal)
      .finally(() => this.#open.delete(key))
    this.#open.set(key, { asker, done })
    tasks.spawn('repairing a chunk', () => done)
    return done
  }

  async #repair(group: Group, { stamp, accused, candidates }: Request, signal: AbortSignal): Promise<void> {
    const parts = this.#parts
    const names = new Set(accused.map(toHex))
    // The accused speak for themselves.
    const shown = candidates.filter(({ peer }) => !names.has(toHex(peer)))
    const view = await viewAsCandidate(parts, group, shown, signal)
    const audit = (suspects: Claim[]): Promise<unknown> =>
      this.#turns.run(() => auditAtFirstHand(parts, view, suspects, signal), signal)
    const members = await this.#contests.win(view, stamp, names, audit, signal)
    // The list covers the members, even those still to be repaired, and the holders that stand in for those.
    const standIns = view.holders.slice(0, group.shape.wanted - 1)
    const covered = [...new Set([...members, ...standIns])].map(({ peer }) => peer)
    const minted = await this.#turns.run(() => this.#rebuild(view, covered, signal), signal)
    if (liveGroup(parts, group) !== undefined) await parts.fragments.putRebuilt(stamp, minted)
  }

  async #rebuild(view: View, covered: Uint8Array[], signal: AbortSignal): Promise<Minted> {
    const parts = this.#parts
    const [cacher] = parts.cache.has(keyOfGroup(view.group)) ? [] : shuffled(cachersOf(view))
    if (cacher !== undefined && Math.random() >= FIRST_HAND_SHARE) {
      const minted = await fromCache(parts, cacher.peer, signal, (inner) =>
        fetchMinted(parts, view, cacher.peer, covered, inner),
      )
      if (minted !== undefined) return minted
    }
    return mint(view.group, await chunkOf(parts, view, signal), parts.network.self, covered, signal)
  }
}
