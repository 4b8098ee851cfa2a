// A reader's search for the holders of a chunk. Unlike Locate it cannot afford to wait for every peer.
import { LRUCache } from 'lru-cache'
import { Changes } from '../base/changes.ts'
import { atMost, scoped } from '../base/signals.ts'
import type { ServiceContext } from '../ledger/service.ts'
import { checkClaim, type Claim, inquire, type Inquiry } from './claims.ts'
import type { Group } from './groups.ts'
import { type Ranked, reachFor, type Registry } from './registry.ts'
import { bestFirst, candidatesFor } from './rules.ts'

export interface Holding {
  group: Group
  /** Those that claim a fragment and have a true proof, best first. */
  holders: Claim[]
}

type Question = Holding & { to: Ranked }

/** The stragglers get this long at least, and so many times what the others took. */
const LINGER = { nearby: { ms: 250, factor: 2 }, anywhere: { ms: 5000, factor: 4 } }
const LAGGARDS = { maxSize: 4096, sizeCalculation: () => 1, ttl: 30_000 }

/** Who has answered a search so far. */
class Tally {
  readonly changes = new Changes()
  readonly awaited: Set<string>
  /** Of the candidates, about half of whom are members. */
  readonly #awaitedNear: Set<string>
  #answeredNear = 0

  constructor(questions: readonly Question[]) {
    const near = questions.filter(({ group, to }) => to.rank <= candidatesFor(group.shape.wanted))
    this.awaited = new Set(questions.map(({ to }) => to.name))
    this.#awaitedNear = new Set(near.map(({ to }) => to.name))
  }

  /** If two in five of the nearest peers are late, it is the network or the group that is slow, and worth waiting for. */
  get isMostlyHeard(): boolean {
    return this.#awaitedNear.size === 0 || 2 * this.#answeredNear > 3 * this.#awaitedNear.size
  }

  end(name: string, hasAnswered: boolean): void {
    this.awaited.delete(name)
    if (this.#awaitedNear.delete(name) && hasAnswered) this.#answeredNear++
    this.changes.announce()
  }
}

export class Finder {
  readonly #context: ServiceContext
  readonly #registry: Registry
  /** Those that outlasted a search lately. A quick look asks them, but does not wait. */
  readonly #laggards = new LRUCache<string, true>(LAGGARDS)

  constructor(context: ServiceContext, registry: Registry) {
    this.#context = context
    this.#registry = registry
  }

  /** `nearby` is a quick look among the candidates. `anywhere` is the last word, before a chunk is called lost. */
  async find(groups: readonly Group[], where: keyof typeof LINGER, signal: AbortSignal): Promise<Holding[]> {
    const { roll } = this.#registry
    const reach = where === 'nearby' ? candidatesFor : reachFor
    const holdings = groups.map((group): Holding => ({ group, holders: [] }))
    const questions = holdings.flatMap(({ group, holders }) =>
      roll.nearest(group.chunk, reach(group.shape.wanted)).map((to) => ({ group, holders, to })),
    )
    const tally = new Tally(questions)
    const inquiry: Inquiry<Question> = {
      questions,
      withProofs: true,
      // A holder knows its lease already, and need not catch up with the reader.
      height: 0,
      onStatement: ({ group, holders, to }, statement) => {
        const claim = statement.holds ? checkClaim(this.#context.signer, group, to, statement) : undefined
        if (claim !== undefined) holders.push(claim)
      },
      onEnd: ({ name }, error) => {
        if (error === undefined) this.#laggards.delete(name)
        tally.end(name, error === undefined)
      },
    }
    await scoped([signal], (inner) =>
      Promise.race([inquire(this.#context, inquiry, inner), this.#outwait(holdings, tally, where, inner)]),
    )
    for (const { holders } of holdings) bestFirst(holders)
    return holdings
  }

  /** Resolves when those that are still to answer are worth no more waiting. */
  async #outwait(
    holdings: readonly Holding[],
    tally: Tally,
    where: keyof typeof LINGER,
    signal: AbortSignal,
  ): Promise<void> {
    const { awaited, changes } = tally
    const shortfalls = (): number[] =>
      holdings.map(({ group, holders }) => group.shape.needed - holders.length)
    const hasEnough = (): boolean => shortfalls().every((shortfall) => shortfall <= 0)
    const isHopeless = (): boolean => shortfalls().every((shortfall) => shortfall > awaited.size)
    const onlyLaggards = (): boolean => [...awaited].every((name) => this.#laggards.has(name))
    const [mayLinger, mayStop] = where === 'nearby' ? [hasEnough, onlyLaggards] : [isHopeless, isHopeless]

    const startedAt = performance.now()
    await changes.until(() => tally.isMostlyHeard || mayLinger(), signal)
    const { ms, factor } = LINGER[where]
    const lingerMs = Math.max(ms, factor * (performance.now() - startedAt))
    await atMost(lingerMs, signal, (limited) => changes.until(mayStop, limited))
    if (!mayStop()) for (const name of awaited) this.#laggards.set(name, true)
  }
}
