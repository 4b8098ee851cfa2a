// Three ways to test claims, from the cheapest to the surest.
import { randomBytes } from 'node:crypto'
import { equalBytes } from '../../base/bytes.ts'
import { present } from '../../base/errors.ts'
import { forEachAhead } from '../../base/pipeline.ts'
import { throwIfAborted } from '../../base/signals.ts'
import { FINGERPRINT_BYTES, fingerprints, Fountain, type FountainSymbol } from '../../coding/fountain.ts'
import type { GroupName } from '../../generated/archive.ts'
import { fragmentIndex, type Group } from '../groups.ts'
import type { View } from '../locate.ts'
import { askFingerprint } from '../protocol.ts'
import type { Contact } from '../registry.ts'
import { parseWitnesses, witness, type Witnesses, witnessesIn } from '../witnesses.ts'
import { chunkOf } from './chunks.ts'
import type { KeeperParts } from './parts.ts'

const AUDITS_AT_ONCE = 16

/** Fetches one member's fragment, and judges it by this peer's own list. To admit a loss is no failure. */
export async function passesSpotCheck(
  { fragments, audits, locator }: KeeperParts,
  group: Group,
  member: Contact,
  signal: AbortSignal,
): Promise<boolean> {
  const own = await fragments.get(group, true).catch(() => undefined)
  if (own === undefined || (await audits.passes(group, member, parseWitnesses(own.witnesses), signal)))
    return true
  return (await locator.confirm([{ group, members: [member] }], signal)).length === 0
}

export async function fingerprintOf(
  { fragments }: KeeperParts,
  group: GroupName,
  challenge: Uint8Array,
  signal: AbortSignal,
): Promise<Uint8Array> {
  const { data } = await fragments.get(group)
  return present((await fingerprints([data], challenge, signal))[0])
}

/**
 * Whether every member has a true fragment, so that this peer may drop its own. Under a fresh challenge,
 * their fingerprints and its own must all encode the same source, which takes a KiB from each.
 */
export async function provesWhole(
  parts: KeeperParts,
  view: View,
  members: readonly Contact[],
  signal: AbortSignal,
): Promise<boolean> {
  const { network, audits } = parts
  const { group } = view
  const question = { group, challenge: randomBytes(32) }
  const peers = [network.self, ...members.map(({ peer }) => peer)]
  const ask = async (peer: Uint8Array): Promise<FountainSymbol> => ({
    index: fragmentIndex(group.chunk, peer),
    data: await network.call(peer, askFingerprint, question, { signal }),
  })
  const answers = await Promise.all(peers.map(ask)).catch(() => undefined)
  if (answers !== undefined && (await haveOneSource(group, answers, signal))) return true
  const truth = await auditAtFirstHand(parts, view, members, signal)
  return truth !== undefined && !members.some((member) => audits.hasFailed(group, member))
}

async function haveOneSource(
  { shape }: Group,
  symbols: FountainSymbol[],
  signal: AbortSignal,
): Promise<boolean> {
  if (symbols.some(({ data }) => data.length !== FINGERPRINT_BYTES)) return false
  const fountain = new Fountain(shape.needed)
  const source = await fountain.decode(symbols, signal)
  if (source === undefined) return false
  const expected = await fountain.encode(
    source,
    symbols.map(({ index }) => index),
    signal,
  )
  return symbols.every(({ data }, at) => equalBytes(data, present(expected[at])))
}

/**
 * Decodes the chunk, and audits the suspects' bytes against it, since a witness list may be old or
 * second-hand. Returns their true digests; without the chunk, it notes only who has no fragment to show.
 */
export async function auditAtFirstHand(
  parts: KeeperParts,
  view: View,
  suspects: readonly Contact[],
  signal: AbortSignal,
): Promise<Witnesses | undefined> {
  const { group } = view
  const chunk = await chunkOf(parts, view, signal).catch(() => undefined)
  throwIfAborted(signal)
  const peers = suspects.map(({ peer }) => peer)
  const list = chunk && (await witness(group, chunk, peers, 'digests', signal)).list
  const truth = list && witnessesIn(list)
  const audit = (suspect: Contact, inner: AbortSignal): Promise<void> =>
    parts.audits.audit(group, suspect, truth ?? new Map(), inner)
  await forEachAhead(suspects, AUDITS_AT_ONCE, audit, signal)
  return truth
}
