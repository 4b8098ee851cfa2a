// The paper's RetrieveChunk, for readers and repairers alike.
import { equalBytes } from '../base/bytes.ts'
import { ensure, HoldfastError, present } from '../base/errors.ts'
import { range, shuffled } from '../base/lists.ts'
import { scoped } from '../base/signals.ts'
import { Fountain, type FountainSymbol } from '../coding/fountain.ts'
import type { ServiceContext } from '../ledger/service.ts'
import { Experience, Gatherer } from '../net/hedging.ts'
import { fragmentIndex, type Group, hashOfChunk } from './groups.ts'
import { fetchFragment } from './protocol.ts'
import { type Listed, reachFor, type Registry } from './registry.ts'
import { MAX_SEARCHED_GROUP } from './rules.ts'
import { luckOf } from './selection.ts'
import { digestOf, parseWitnesses, plausibleSets, type Testimony, type Witnesses } from './witnesses.ts'

type Holder = Pick<Listed, 'peer' | 'name'>
type Fetched = Holder & Testimony & FountainSymbol

const MIN_PATIENCE_MS = 500
/** At 8 of 20 with a third false, one random set in 100 is true. */
const MAX_TRIALS = 1500

export class Retriever {
  readonly #context: ServiceContext
  readonly #registry: Registry
  readonly #experience = new Experience(MIN_PATIENCE_MS)

  constructor(context: ServiceContext, registry: Registry) {
    this.#context = context
    this.#registry = registry
  }

  /** Asks the `known` holders, and then the others nearest first. What it returns has the chunk's hash. */
  retrieve(group: Group, known: readonly Holder[], signal: AbortSignal): Promise<Uint8Array> {
    const { needed, wanted } = group.shape
    const nearest = this.#registry.roll.nearest(group.chunk, reachFor(wanted))
    const sources = [...new Map([...known, ...nearest].map((holder) => [holder.name, holder])).values()]
    return scoped([signal], async (inner) => {
      const fetched: Fetched[] = []
      const tried = new Set<string>()
      const gatherer = new Gatherer({
        sources,
        experience: this.#experience,
        signal: inner,
        ask: async (holder) => void fetched.push(await this.fetch(group, holder, inner)),
      })
      // After a miss it asks for several more, but tries again as soon as one has come.
      for (let target = needed, hasMore = true; hasMore;) {
        const missing = (): number => Math.max(target - fetched.length, target > needed ? needed >> 2 : 0)
        hasMore = await gatherer.until(() => (fetched.length >= target ? 0 : missing()))
        const atHand = [...fetched]
        const chunk = await this.#decode(group, plausibleSets(atHand), atHand, tried, inner)
        if (chunk !== undefined) return chunk
        target = atHand.length + 1
      }
      const trials = wanted <= MAX_SEARCHED_GROUP && fetched.length > needed ? MAX_TRIALS : 0
      const guesses = range(trials).map(() => shuffled(fetched))
      const found = await this.#decode(group, guesses, fetched, tried, inner)
      if (found !== undefined) return found
      const falsity = fetched.length < needed ? '' : ', and too many of them are false'
      throw new HoldfastError(
        'UNAVAILABLE',
        `A chunk needs ${needed} fragments; ${fetched.length} were found${falsity}`,
      )
    })
  }

  /** Refuses a fragment of the wrong length, or without its holder's own selection proof. */
  async fetch(group: Group, { peer, name }: Holder, signal: AbortSignal): Promise<Fetched> {
    const { data, witnesses } = await this.#ask(group, peer, false, signal)
    ensure(data.length === group.shape.fragmentBytes, 'INVALID_INPUT', 'The fragment has the wrong length')
    return { peer, name, data, witnesses, index: fragmentIndex(group.chunk, peer), digest: digestOf(data) }
  }

  async witnessesOf(group: Group, peer: Uint8Array, signal: AbortSignal): Promise<Witnesses> {
    return (await this.#ask(group, peer, true, signal)).witnesses
  }

  async #ask(
    group: Group,
    peer: Uint8Array,
    withoutData: boolean,
    signal: AbortSignal,
  ): Promise<{ data: Uint8Array; witnesses: Witnesses }> {
    const { network, signer } = this.#context
    const { proof, data, witnesses } = await network.call(
      peer,
      fetchFragment,
      { group, withoutData },
      { signal },
    )
    ensure(
      luckOf(signer, peer, group.chunk, proof) !== undefined,
      'UNAUTHORIZED',
      'The selection proof is false',
    )
    return { data, witnesses: parseWitnesses(witnesses) }
  }

  async #decode(
    group: Group,
    sets: Iterable<Fetched[]>,
    fetched: readonly Fetched[],
    tried: Set<string>,
    signal: AbortSignal,
  ): Promise<Uint8Array | undefined> {
    const { needed } = group.shape
    const fountain = new Fountain(needed)
    for (const plausible of sets) {
      if (plausible.length < needed) continue
      const first = plausible.slice(0, needed)
      const key = first
        .map(({ name }) => name)
        .sort()
        .join()
      if (tried.has(key)) continue
      const set = fountain.hasFullRank(first.map(({ index }) => index)) ? first : plausible
      if (set === first) tried.add(key)
      const chunk = await fountain.decode(set, signal)
      if (chunk === undefined || !equalBytes(hashOfChunk(chunk), group.chunk)) continue
      await this.#doubtLiars(
        group,
        chunk,
        fetched.filter((fragment) => !set.includes(fragment)),
        signal,
      )
      return chunk
    }
    return undefined
  }

  /** So that the next chunks ask them last. */
  async #doubtLiars(group: Group, chunk: Uint8Array, unused: Fetched[], signal: AbortSignal): Promise<void> {
    if (unused.length === 0) return
    const truth = await new Fountain(group.shape.needed).encode(
      chunk,
      unused.map(({ index }) => index),
      signal,
    )
    for (const [at, { peer, data }] of unused.entries()) {
      if (!equalBytes(data, present(truth[at]))) this.#experience.noteFalse(peer)
    }
  }
}
