// A reader's search for the holders of a chunk. Unlike Locate it cannot afford to wait for every peer.
import { Changes } from '../base/changes.ts'
import { Recent } from '../base/recent.ts'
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

/**
 * Once more than this `share` of the nearest peers has answered, the rest get `ms`, or `factor` times what
 * those took. Until then it is the network or the group that is slow, and worth waiting for.
 */
const LINGER = {
  nearby: { share: 1 / 2, ms: 250, factor: 2 },
  anywhere: { share: 3 / 5, ms: 5000, factor: 4 },
}
const MAX_LAGGARDS = 4096
const LAGGARD_MEMORY_MS = 30_000

/** Who has answered a search so far. */
class Tally {
  readonly changes = new Changes()
  readonly awaited: Set<string>
  /** For each group, nearest first. */
  readonly #asked: readonly Question[][]
  readonly #failed = new Set<string>()

  constructor(asked: readonly Question[][]) {
    this.#asked = asked
    this.awaited = new Set(asked.flat().map(({ to }) => to.name))
  }

  /** Of the nearest peers that may be alive, about half of whom are members. */
  get heardShare(): number {
    const nearest = this.#asked.flatMap((questions) =>
      questions
        .filter(({ to }) => !this.#failed.has(to.name))
        .filter(({ group }, at) => at < candidatesFor(group.shape.wanted)),
    )
    const names = [...new Set(nearest.map(({ to }) => to.name))]
    return names.filter((name) => !this.awaited.has(name)).length / Math.max(1, names.length)
  }

  end(name: string, hasAnswered: boolean): void {
    this.awaited.delete(name)
    if (!hasAnswered) this.#failed.add(name)
    this.changes.announce()
  }
}

export class Finder {
  readonly #context: ServiceContext
  readonly #registry: Registry
  /** Those that outlasted a search lately. A quick look asks them, but does not wait. */
  readonly #laggards = new Recent<string, true>(MAX_LAGGARDS, LAGGARD_MEMORY_MS)

  constructor(context: ServiceContext, registry: Registry) {
    this.#context = context
    this.#registry = registry
  }

  /** `nearby` is a quick look among the candidates. `anywhere` is the last word, before a chunk is called lost. */
  async find(groups: readonly Group[], where: keyof typeof LINGER, signal: AbortSignal): Promise<Holding[]> {
    const { roll } = this.#registry
    const reach = where === 'nearby' ? candidatesFor : reachFor
    const holdings = groups.map((group): Holding => ({ group, holders: [] }))
    const asked = holdings.map(({ group, holders }) =>
      roll.nearest(group.chunk, reach(group.shape.wanted)).map((to) => ({ group, holders, to })),
    )
    const tally = new Tally(asked)
    const inquiry: Inquiry<Question> = {
      questions: asked.flat(),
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

    const { share, ms, factor } = LINGER[where]
    const startedAt = performance.now()
    await changes.until(() => tally.heardShare > share || mayLinger(), signal)
    const lingerMs = Math.max(ms, factor * (performance.now() - startedAt))
    await atMost(lingerMs, signal, (limited) => changes.until(mayStop, limited))
    if (!mayStop()) for (const name of awaited) this.#laggards.set(name, true)
  }
}
