// The paper's RetrieveChunk, for readers and repairers alike.
import { equalBytes, toHex } from '../base/bytes.ts'
import { ensure, HoldfastError, present } from '../base/errors.ts'
import { shuffled } from '../base/lists.ts'
import { scoped } from '../base/signals.ts'
import { Fountain } from '../coding/fountain.ts'
import type { ServiceContext } from '../ledger/service.ts'
import { Experience, Gatherer } from '../net/hedging.ts'
import { Assembly, type Fetched } from './assembly.ts'
import { Finder } from './finder.ts'
import { fragmentIndex, type Group } from './groups.ts'
import { fetchFragment } from './protocol.ts'
import type { Contact, Registry } from './registry.ts'
import { sourcesAmong } from './rules.ts'
import { luckOf } from './selection.ts'
import { digestOf, parseWitnesses, votesFor, type Witnesses } from './witnesses.ts'

export class Retriever {
  readonly finder: Finder
  readonly #context: ServiceContext
  readonly #experience: Experience

  /** A holder gets `patienceMs` at least, before another is asked as well. */
  constructor(context: ServiceContext, registry: Registry, patienceMs: number) {
    this.#experience = new Experience(patienceMs)
    this.finder = new Finder(context, registry)
    this.#context = context
  }

  /** Asks the `known` holders, which come best first, and then looks for more. What it returns has the chunk's hash. */
  async retrieve(group: Group, known: readonly Contact[], signal: AbortSignal): Promise<Uint8Array> {
    const assembly = new Assembly(group)
    const failed = new Set<string>()
    let chunk = await this.#drawOn(known, assembly, failed, signal)
    if (chunk === undefined) {
      const { holders } = present((await this.finder.find([group], 'anywhere', signal))[0])
      chunk = (await this.#drawOn(holders, assembly, failed, signal)) ?? (await assembly.search(signal))
    }
    if (chunk !== undefined) {
      await this.#doubtLiars(group, chunk, assembly.unused, signal)
      return chunk
    }
    const [{ needed }, found] = [group.shape, assembly.fragments.size]
    const shortfall =
      found < needed ? 'fewer were found' : `too many of the ${found} that were found are false`
    throw new HoldfastError('UNAVAILABLE', `A chunk needs ${needed} fragments, and ${shortfall}`)
  }

  /** Refuses a fragment of the wrong length, or without its holder's own selection proof. */
  async fetch(group: Group, { peer, name }: Contact, signal: AbortSignal): Promise<Fetched> {
    const { data, witnesses } = await this.#ask(group, peer, false, signal)
    ensure(data.length === group.shape.fragmentBytes, 'INVALID_INPUT', 'The fragment has the wrong length')
    return { peer, name, data, witnesses, index: fragmentIndex(group.chunk, peer), digest: digestOf(data) }
  }

  async witnessesOf(group: Group, peer: Uint8Array, signal: AbortSignal): Promise<Witnesses> {
    return (await this.#ask(group, peer, true, signal)).witnesses
  }

  /** Asks those that are entitled, and then those that their answers entitle. */
  async #drawOn(
    holders: readonly Contact[],
    assembly: Assembly,
    failed: Set<string>,
    signal: AbortSignal,
  ): Promise<Uint8Array | undefined> {
    const { fragments, group } = assembly
    const forfeits = ({ name }: Contact): boolean => {
      const fragment = fragments.get(name)
      return fragment === undefined ? failed.has(name) : votesFor(fragment, [...fragments.values()]) < 0
    }
    const names = (seated: Contact, { name }: Contact): boolean =>
      fragments.get(seated.name)?.witnesses.has(name) === true
    const isNew = ({ name }: Contact): boolean => !fragments.has(name) && !failed.has(name)
    const isHopeless = (): boolean => fragments.size + holders.filter(isNew).length < group.shape.needed
    while (!isHopeless()) {
      const sources = sourcesAmong(holders, group.shape.wanted, forfeits, names).filter(isNew)
      if (sources.length === 0) break
      const chunk = await this.#gather(sources, assembly, failed, isHopeless, signal)
      if (chunk !== undefined) return chunk
    }
    return undefined
  }

  #gather(
    sources: readonly Contact[],
    assembly: Assembly,
    failed: Set<string>,
    isHopeless: () => boolean,
    signal: AbortSignal,
  ): Promise<Uint8Array | undefined> {
    const { fragments, group } = assembly
    const { needed } = group.shape
    return scoped([signal], async (inner) => {
      const ask = async (holder: Contact): Promise<void> => {
        try {
          fragments.set(holder.name, await this.fetch(group, holder, inner))
        } catch (error) {
          if (!inner.aborted) failed.add(holder.name)
          throw error
        }
      }
      const [experience, { line }] = [this.#experience, this.#context.network]
      const gatherer = new Gatherer({
        sources: this.#cheapestFirst(sources),
        ask,
        experience,
        line,
        signal: inner,
      })
      // After a miss it asks for several more, but tries again as soon as one has come.
      for (let hasMore = true, seen = fragments.size; hasMore && !isHopeless();) {
        const target = Math.max(needed, seen + 1)
        const missing = (): number => Math.max(target - fragments.size, target > needed ? needed >> 2 : 0)
        hasMore = await gatherer.until(() => (fragments.size >= target || isHopeless() ? 0 : missing()))
        seen = fragments.size
        const chunk = await assembly.followLists(inner)
        if (chunk !== undefined) return chunk
      }
      return undefined
    })
  }

  /** A new connection costs far more than a fragment. Otherwise by chance, so that no holder bears every read. */
  #cheapestFirst(sources: readonly Contact[]): Contact[] {
    const { network } = this.#context
    const connected = new Set([network.self, ...network.neighbours()].map(toHex))
    return shuffled(sources).sort((a, b) => Number(connected.has(b.name)) - Number(connected.has(a.name)))
  }

  async #ask(
    group: Group,
    peer: Uint8Array,
    withoutData: boolean,
    signal: AbortSignal,
  ): Promise<{ data: Uint8Array; witnesses: Witnesses }> {
    const { network, signer } = this.#context
    const request = { group, withoutData }
    const { proof, data, witnesses } = await network.call(peer, fetchFragment, request, { signal })
    const isTrue = luckOf(signer, peer, group.chunk, proof) !== undefined
    ensure(isTrue, 'UNAUTHORIZED', 'The selection proof is false')
    return { data, witnesses: parseWitnesses(witnesses) }
  }

  /** So that the next chunks ask them last. */
  async #doubtLiars(group: Group, chunk: Uint8Array, unused: Fetched[], signal: AbortSignal): Promise<void> {
    if (unused.length === 0) return
    const indexes = unused.map(({ index }) => index)
    const truth = await new Fountain(group.shape.needed).encode(chunk, indexes, signal)
    for (const [at, { peer, data }] of unused.entries()) {
      if (!equalBytes(data, present(truth[at]))) this.#experience.noteFalse(peer)
    }
  }
}
