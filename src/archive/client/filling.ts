// Hands one chunk's fragments to its group.
import { NO_BYTES } from '../../base/bytes.ts'
import { Changes } from '../../base/changes.ts'
import { ensure, hasCode, present } from '../../base/errors.ts'
import { retrying } from '../../base/retry.ts'
import { atMost, scoped, throwIfAborted } from '../../base/signals.ts'
import type { Stamp, StoreFragment } from '../../generated/archive.ts'
import type { ServiceContext } from '../../ledger/service.ts'
import { whileLineHasRoom } from '../../net/stragglers.ts'
import type { Claim } from '../claims.ts'
import { type Locator, membersOf, type View } from '../locate.ts'
import { requestRepair, storeFragment } from '../protocol.ts'
import { leastHolders } from '../shape.ts'
import { witness } from '../witnesses.ts'

type Outcome = 'awaited' | 'holds' | 'full' | 'failed'

export const MIN_STRAGGLER_WAIT_MS = 5000
export const TRIES_WHEN_BUSY = 6
const MAX_TURNS = 8

export class Filling {
  readonly #context: ServiceContext
  readonly #locator: Locator
  readonly #stamp: Stamp
  readonly #outcomes = new Map<string, Outcome>()
  readonly #changes = new Changes()
  #view: View

  constructor(context: ServiceContext, locator: Locator, view: View, seals: Uint8Array) {
    this.#context = context
    this.#locator = locator
    this.#stamp = { ...view.group, seals }
    this.#view = view
  }

  /** A failure may mean that the members have changed, so it locates the group again. Repair sees to any seats left over. */
  async fill(chunk: Uint8Array, signal: AbortSignal): Promise<void> {
    const { group } = this.#view
    const least = leastHolders(group.shape)
    await scoped([signal], async (inner) => {
      for (let turn = 0; turn < MAX_TURNS; turn++) {
        const members = membersOf(this.#view)
        for (const { name, holds } of members) if (holds) this.#outcomes.set(name, 'holds')
        const unasked = members.filter(({ name }) => !this.#outcomes.has(name))
        const failures = this.#count('failed', 'full')
        if (unasked.length > 0) await this.#send(chunk, unasked, inner)
        else if (!(await this.#recruit(least - this.#count('holds'), inner))) break
        if (this.#count('holds') >= least && this.#count('failed', 'full') === failures) break
        this.#view = await this.#locator.locateOne(group, inner)
      }
      await this.#changes.until(() => this.#count('holds') >= least || this.#count('awaited') === 0, inner)
    })
    throwIfAborted(signal)
    ensureEnough(this.#view, this.#count('holds'), Math.max(this.#view.full, this.#count('full')))
  }

  /** Uploads that lag far behind the first K are left running. */
  async #send(chunk: Uint8Array, receivers: readonly Claim[], signal: AbortSignal): Promise<void> {
    const { network, ledger } = this.#context
    const { group, candidates } = this.#view
    const members = membersOf(this.#view)
    const peers = members.map(({ peer }) => peer)
    const { list, fragments } = await witness(group, chunk, peers, 'both', signal)
    const [startedAt, before] = [performance.now(), this.#count('holds')]
    for (const member of receivers) {
      const data = present(fragments[members.indexOf(member)])
      const request: StoreFragment = {
        stamp: this.#stamp,
        height: ledger.height,
        witnesses: list,
        data,
        candidates,
        delegation: NO_BYTES,
      }
      const store = (): Promise<null> => network.call(member.peer, storeFragment, request, { signal })
      void this.#track(member, retrying(['BUSY'], TRIES_WHEN_BUSY, signal, store))
    }
    const isOver = (): boolean => receivers.every(({ name }) => this.#outcomes.get(name) !== 'awaited')
    const first = Math.min(group.shape.needed, receivers.length >> 1)
    await this.#changes.until(() => isOver() || this.#count('holds') >= before + first, signal)
    const waitMs = Math.max(MIN_STRAGGLER_WAIT_MS, 3 * (performance.now() - startedAt))
    await atMost(
      waitMs,
      signal,
      (limited) => this.#changes.until(isOver, limited),
      whileLineHasRoom(network.line),
    )
  }

  /**
   * Members that answer but will not store must not block a write. The next candidates accept no fragment
   * on a writer's word, but they take those seats as in any repair. Says whether there was anyone to ask.
   */
  async #recruit(count: number, signal: AbortSignal): Promise<boolean> {
    const { network, ledger } = this.#context
    const { group, candidates } = this.#view
    if (count <= 0 || this.#count('holds') < group.shape.needed) return false
    const accused = candidates.filter(({ name }) => (this.#outcomes.get(name) ?? 'holds') !== 'holds')
    const request = {
      stamp: this.#stamp,
      height: ledger.height,
      accused: accused.map(({ peer }) => peer),
      candidates,
    }
    const recruits = candidates.filter(({ name }) => !this.#outcomes.has(name)).slice(0, count)
    await Promise.all(
      recruits.map((recruit) =>
        this.#track(recruit, network.call(recruit.peer, requestRepair, request, { signal })),
      ),
    )
    return recruits.length > 0
  }

  async #track({ name }: Claim, storing: Promise<unknown>): Promise<void> {
    this.#outcomes.set(name, 'awaited')
    try {
      await storing
      this.#outcomes.set(name, 'holds')
    } catch (error) {
      if (this.#outcomes.get(name) === 'awaited')
        this.#outcomes.set(name, hasCode(error, 'NO_SPACE') ? 'full' : 'failed')
    }
    this.#changes.announce()
  }

  #count(...kinds: Outcome[]): number {
    return [...this.#outcomes.values()].filter((outcome) => kinds.includes(outcome)).length
  }
}

export function ensureEnough({ group: { shape } }: View, able: number, full: number): void {
  const least = leastHolders(shape)
  const shortfall = `An archive needs ${least} of ${shape.wanted} holders for each chunk, and has ${able}`
  ensure(
    able >= least || able + full < least,
    'NO_SPACE',
    `${shortfall}: ${full} more are full; add capacity`,
  )
  ensure(able >= least, 'UNAVAILABLE', `${shortfall}; try again when more storage peers answer`)
}
