// Witness lists say which digest each holder's fragment has. They are hints: only a chunk's hash is proof.
import { concat, equalBytes, toHex } from '../base/bytes.ts'
import { ensure, present } from '../base/errors.ts'
import { sum } from '../base/lists.ts'
import { cut } from '../coding/buffers.ts'
import { Fountain } from '../coding/fountain.ts'
import { hash, HASH_BYTES } from '../crypto/hash.ts'
import { KEY_BYTES } from '../crypto/keys.ts'
import { fragmentIndex, type Group } from './groups.ts'
import { MAX_WITNESSES } from './protocol.ts'

/** Digests by the holder's name. */
export type Witnesses = ReadonlyMap<string, Uint8Array>

export interface Testimony {
  name: string
  digest: Uint8Array
  witnesses: Witnesses
}

/** A new fragment, and its holder's witness list. */
export interface Minted {
  witnesses: Uint8Array
  data: Uint8Array
}

const ENTRY_BYTES = KEY_BYTES + HASH_BYTES

/** The leaf hash, as the kernel computes it while encoding. */
export function digestOf(fragment: Uint8Array): Uint8Array {
  return hash(Uint8Array.of(0), fragment)
}

export function witnessesIn(list: Uint8Array): Witnesses {
  return new Map(
    cut(list, ENTRY_BYTES).map((entry) => [toHex(entry.subarray(0, KEY_BYTES)), entry.subarray(KEY_BYTES)]),
  )
}

/** For a list that another peer made. */
export function parseWitnesses(list: Uint8Array): Witnesses {
  const fits = list.length % ENTRY_BYTES === 0 && list.length <= MAX_WITNESSES * ENTRY_BYTES
  ensure(fits, 'INVALID_INPUT', 'The witness list is malformed')
  const witnesses = witnessesIn(list)
  ensure(
    witnesses.size * ENTRY_BYTES === list.length,
    'INVALID_INPUT',
    'The witness list names a holder twice',
  )
  return witnesses
}

/** The list for these holders, from the whole chunk, and their fragments if `wants` is `both`. */
export async function witness(
  group: Group,
  chunk: Uint8Array,
  holders: readonly Uint8Array[],
  wants: 'digests' | 'both',
  signal: AbortSignal,
): Promise<{ list: Uint8Array; fragments: Uint8Array[] }> {
  const indexes = holders.map((holder) => fragmentIndex(group.chunk, holder))
  const { symbols, digests } = await new Fountain(group.shape.needed).digest(chunk, indexes, wants, signal)
  return { list: concat(holders.flatMap((holder, at) => [holder, present(digests[at])])), fragments: symbols }
}

/** One holder's fragment, with a list that covers it and the others. */
export async function mint(
  group: Group,
  chunk: Uint8Array,
  holder: Uint8Array,
  others: readonly Uint8Array[],
  signal: AbortSignal,
): Promise<Minted> {
  const covered = [holder, ...others.filter((other) => !equalBytes(other, holder))].slice(0, MAX_WITNESSES)
  const [data] = await new Fountain(group.shape.needed).encode(
    chunk,
    [fragmentIndex(group.chunk, holder)],
    signal,
  )
  return { witnesses: (await witness(group, chunk, covered, 'digests', signal)).list, data: present(data) }
}

/** 1 if the list vouches for the fragment, −1 if it contradicts it, and 0 if it is silent. */
export function verdict(witnesses: Witnesses, { name, digest }: Omit<Testimony, 'witnesses'>): number {
  const expected = witnesses.get(name)
  if (expected === undefined) return 0
  return equalBytes(expected, digest) ? 1 : -1
}

/** How many more of the fragments' lists vouch for one than contradict it. */
export function votesFor(fragment: Testimony, fragments: readonly Testimony[]): number {
  return sum(fragments.map(({ witnesses }) => verdict(witnesses, fragment)))
}

/** The sets worth decoding: first what most lists agree on, then what each list vouches for. */
export function* plausibleSets<T extends Testimony>(fragments: readonly T[]): Generator<T[]> {
  const ranked = fragments
    .map((fragment) => ({ fragment, votes: votesFor(fragment, fragments) }))
    .sort((a, b) => b.votes - a.votes)
  yield ranked.filter(({ votes }) => votes > 0).map(({ fragment }) => fragment)
  const sorted = ranked.map(({ fragment }) => fragment)
  for (const { witnesses } of sorted) yield sorted.filter((fragment) => verdict(witnesses, fragment) > 0)
  // A holder that was away when a list was made is missing from it, but may well be honest.
  for (const { witnesses } of sorted) yield sorted.filter((fragment) => verdict(witnesses, fragment) >= 0)
}
