// Finds K true fragments among those fetched. Whatever suggests a set, the chunk's hash is the judge.
import { setImmediate as nextTurn } from 'node:timers/promises'
import { equalBytes } from '../base/bytes.ts'
import { shuffled } from '../base/lists.ts'
import { agreeingSets, type Lead } from '../coding/agreement.ts'
import { Fountain, type FountainSymbol } from '../coding/fountain.ts'
import { type Group, hashOfChunk } from './groups.ts'
import type { Contact } from './registry.ts'
import { plausibleSets, type Testimony, verdict } from './witnesses.ts'

export type Fetched = Contact & Testimony & FountainSymbol

/** Liars can agree on a false chunk, but each such decoy takes three of them. */
const MAX_AGREEING_SETS = 64
/** In a group of up to this size, blind trials find even a lone true set, or one of very few. */
const MAX_GUESSED_GROUP = 20
const MAX_GUESSES = 1500

export class Assembly {
  readonly group: Group
  /** By the holder's name. */
  readonly fragments = new Map<string, Fetched>()
  readonly #fountain: Fountain
  readonly #tried = new Set<string>()
  #used: readonly Fetched[] = []

  constructor(group: Group) {
    this.group = group
    this.#fountain = new Fountain(group.shape.needed)
  }

  /** Those that had no part in the chunk that was found. */
  get unused(): Fetched[] {
    return [...this.fragments.values()].filter((fragment) => !this.#used.includes(fragment))
  }

  /** Tries the sets that the witness lists suggest, if it has not before. */
  async followLists(signal: AbortSignal): Promise<Uint8Array | undefined> {
    for (const set of plausibleSets([...this.fragments.values()])) {
      const chunk = await this.#decode(set, signal)
      if (chunk !== undefined) return chunk
    }
    return undefined
  }

  /** For when every list is false, or too old to vouch for K holders. It may take seconds. */
  async search(signal: AbortSignal): Promise<Uint8Array | undefined> {
    const { needed, wanted } = this.group.shape
    const all = [...this.fragments.values()]
    if (all.length < needed) return undefined
    let sets = 0
    for await (const set of agreeingSets(needed, all, leadsAmong(all, needed), signal)) {
      const chunk = await this.#decode(set, signal)
      if (chunk !== undefined) return chunk
      if (++sets === MAX_AGREEING_SETS) break
    }
    for (let guess = 0; wanted <= MAX_GUESSED_GROUP && guess < MAX_GUESSES; guess++) {
      const chunk = await this.#decode(shuffled(all), signal)
      if (chunk !== undefined) return chunk
    }
    return undefined
  }

  async #decode(plausible: readonly Fetched[], signal: AbortSignal): Promise<Uint8Array | undefined> {
    const { needed } = this.#fountain
    const first = plausible.slice(0, needed)
    if (first.length < needed || this.#tried.has(keyOf(first))) return undefined
    const set = this.#fountain.hasFullRank(first.map(({ index }) => index)) ? first : plausible
    if (set === first) this.#tried.add(keyOf(first))
    const chunk = await this.#fountain.decode(set, signal)
    if (chunk !== undefined && equalBytes(hashOfChunk(chunk), this.group.chunk)) {
      this.#used = set
      return chunk
    }
    // Small chunks are decoded on this thread, and there may be many more sets.
    await nextTurn()
    return undefined
  }
}

function keyOf(fragments: readonly Fetched[]): string {
  return fragments
    .map(({ name }) => name)
    .sort()
    .join()
}

/** An old list still narrows the search to the holders that came after it. One that vouches for K has been tried. */
function leadsAmong(all: readonly Fetched[], needed: number): Lead<Fetched>[] {
  const leads = new Map<string, Lead<Fetched>>()
  for (const witnesses of [new Map(), ...all.map((fragment) => fragment.witnesses)]) {
    const trusted = all.filter((fragment) => verdict(witnesses, fragment) > 0)
    const open = all.filter((fragment) => verdict(witnesses, fragment) === 0)
    if (trusted.length < needed) leads.set(`${keyOf(trusted)}/${keyOf(open)}`, { trusted, open })
  }
  return [...leads.values()]
}
