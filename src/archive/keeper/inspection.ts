// Three ways to test claims, from the cheapest to the surest.
import { randomBytes } from 'node:crypto'
import { concat, equalBytes } from '../../base/bytes.ts'
import { present } from '../../base/errors.ts'
import { forEachAhead } from '../../base/pipeline.ts'
import { throwIfAborted } from '../../base/signals.ts'
import { FINGERPRINT_BYTES, fingerprints, Fountain, type FountainSymbol } from '../../coding/fountain.ts'
import type { GroupName } from '../../generated/archive.ts'
import { fragmentIndex, type Group } from '../groups.ts'
import type { View } from '../locate.ts'
import { askFingerprint } from '../protocol.ts'
import type { Contact } from '../registry.ts'
import { parseWitnesses, verdict, witness, type Witnesses, witnessesIn } from '../witnesses.ts'
import { chunkOf } from './chunks.ts'
import type { KeeperParts } from './parts.ts'

const AUDITS_AT_ONCE = 16

/**
 * Fetches one member's fragment, and judges it by this peer's own list, or by the other members if the
 * list is older than that member. To admit a loss is no failure.
 */
export async function passesSpotCheck(
  parts: KeeperParts,
  { group, members }: { group: Group; members: readonly Contact[] },
  member: Contact,
  signal: AbortSignal,
): Promise<boolean> {
  const { fragments, retriever, locator } = parts
  const own = await fragments.get(group, true).catch(() => undefined)
  if (own === undefined) return true
  const fragment = await retriever.fetch(group, member, signal).catch(() => undefined)
  if (fragment === undefined)
    return (await locator.confirm([{ group, members: [member] }], signal)).length === 0
  const listed = verdict(parseWitnesses(own.witnesses), fragment)
  if (listed !== 0) return listed > 0
  const others = members.filter((other) => other !== member).map(({ peer }) => peer)
  return fingerprintsAgree(parts, group, others, fragment, signal)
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

/** Whether every member has a true fragment, so that this peer may drop its own. */
export async function provesWhole(
  parts: KeeperParts,
  view: View,
  members: readonly Contact[],
  signal: AbortSignal,
): Promise<boolean> {
  const { network, fragments, audits } = parts
  const { group } = view
  const kept = await fragments.get(group).catch(() => undefined)
  if (kept === undefined) return true
  const own = { index: fragmentIndex(group.chunk, network.self), data: kept.data }
  const peers = members.map(({ peer }) => peer)
  if (await fingerprintsAgree(parts, group, peers, own, signal)) return true
  const truth = await auditAtFirstHand(parts, view, members, signal)
  return truth !== undefined && !members.some((member) => audits.hasFailed(group, member))
}

/** Whether these holders' fragments and the one at hand all encode one source. It takes a KiB from each holder. */
async function fingerprintsAgree(
  { network }: KeeperParts,
  group: Group,
  holders: readonly Uint8Array[],
  atHand: FountainSymbol,
  signal: AbortSignal,
): Promise<boolean> {
  const question = { group, challenge: randomBytes(32) }
  const ask = async (peer: Uint8Array): Promise<FountainSymbol> => ({
    index: fragmentIndex(group.chunk, peer),
    data: await network.call(peer, askFingerprint, question, { signal }),
  })
  const answers = await Promise.all(holders.map(ask)).catch(() => undefined)
  if (answers === undefined || answers.some(({ data }) => data.length !== FINGERPRINT_BYTES)) return false
  const fountain = new Fountain(group.shape.needed)
  const source = await fountain.decode(answers, signal)
  if (source === undefined) return false
  const given = [
    ...(await fingerprints([atHand.data], question.challenge, signal)),
    ...answers.map(({ data }) => data),
  ]
  const indexes = [atHand, ...answers].map(({ index }) => index)
  return equalBytes(concat(given), concat(await fountain.encode(source, indexes, signal)))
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
