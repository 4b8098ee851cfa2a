// Any quorum includes an honest member whose vote made the newest block final, and such a member
// answers only once it has that block. So the newest of a quorum's certified answers is the newest.
import { equalBytes, NO_BYTES } from '../base/bytes.ts'
import { ensure, HoldfastError } from '../base/errors.ts'
import { retrying } from '../base/retry.ts'
import { scoped, throwIfAborted } from '../base/signals.ts'
import { rootFromProof } from '../coding/merkle.ts'
import { Poll } from '../consensus/poll.ts'
import type { FinalHeader } from '../generated/log-state.ts'
import type { Header, Proof, Whereabouts } from '../generated/log.ts'
import { parseHeader, parseLeaf } from './chain/blocks.ts'
import { locate } from './protocol.ts'
import type { LogSource } from './source.ts'

const TRIES = 4

/** Throws unless a final block of this log holds the proof's entry. */
export async function checkProof(source: LogSource, proof: Proof, signal: AbortSignal): Promise<Header> {
  const header = await source.checkHeader(proof, signal)
  const root = rootFromProof(proof.leaf, proof.index, header.count, proof.path)
  ensure(root !== undefined && equalBytes(root, header.recordsRoot), 'UNAUTHORIZED', 'The proof is false')
  return header
}

/** `undefined` while the log has no block. */
export async function newestHeader(source: LogSource, signal: AbortSignal): Promise<Header | undefined> {
  const tips = (await askQuorum(source, NO_BYTES, signal)).flatMap(({ tip }) => tip ?? [])
  return (await newestOf(tips, (tip) => source.checkHeader(tip, signal), signal))?.header
}

/** A record's newest entry, and the peers that are said to store it. */
export async function newestEntry(
  source: LogSource,
  recordId: Uint8Array,
  signal: AbortSignal,
): Promise<{ proof: Proof; header: Header; stores: Uint8Array[] } | undefined> {
  const answers = await askQuorum(source, recordId, signal)
  const proofs = answers
    .flatMap(({ proof }) => proof ?? [])
    .filter(({ leaf }) => equalBytes(parseLeaf(leaf).recordId, recordId))
    .sort((a, b) => b.index - a.index)
  const newest = await newestOf(proofs, (proof) => checkProof(source, proof, signal), signal)
  const tips = answers.flatMap(({ tip }) => tip ?? [])
  // Whatever the stores send is checked, so their names need no certificate.
  const tip = await newestOf(tips, ({ header }) => Promise.resolve(parseHeader(header)), signal)
  return newest && { proof: newest.claim, header: newest.header, stores: tip?.header.stores ?? [] }
}

async function newestOf<T extends FinalHeader>(
  claims: readonly T[],
  check: (claim: T) => Promise<Header>,
  signal: AbortSignal,
): Promise<{ claim: T; header: Header } | undefined> {
  const ranked = claims
    .map((claim) => ({ claim, height: claimedHeader(claim)?.height ?? 0 }))
    .sort((a, b) => b.height - a.height)
  for (const { claim } of ranked) {
    try {
      return { claim, header: await check(claim) }
    } catch (error) {
      throwIfAborted(signal)
      // The claim may be true, and this peer cut off from the ledger.
      if (error instanceof HoldfastError && error.code === 'UNAVAILABLE') throw error
    }
  }
  return undefined
}

function claimedHeader({ header }: FinalHeader): Header | undefined {
  try {
    return parseHeader(header)
  } catch {
    return undefined
  }
}

function askQuorum(source: LogSource, id: Uint8Array, signal: AbortSignal): Promise<Whereabouts[]> {
  const { network, ledger } = source.context
  const attempt = async (asking: AbortSignal): Promise<Whereabouts[]> => {
    const { committee } = source
    const inquiry = { log: source.id, epoch: committee.epoch, id, wait: false }
    const poll = new Poll(committee.indexes, (member) =>
      network.call(committee.keyOf(member), locate, inquiry, { signal: asking }),
    )
    const { answers, failures } = poll
    await poll.until(
      () => committee.isQuorum(answers.keys()) || committee.includesHonest(failures.keys()),
      asking,
    )
    const hasQuorum = committee.isQuorum(answers.keys())
    // After a closing block, the next committee may be at work already.
    const mayBeOld = [...answers.values()].some(({ tip }) => {
      const header = tip && claimedHeader(tip)
      return header?.closing && header.epoch === committee.epoch
    })
    if (!hasQuorum || mayBeOld) await ledger.refresh(asking)
    if (hasQuorum && source.record.epoch === committee.epoch) return [...answers.values()]
    const { totalWeight, quorum } = source.committee
    throw new HoldfastError(
      'UNAVAILABLE',
      `${committee.weightOf(failures.keys())} of the log's ${totalWeight} shards do not answer, and a read needs ${quorum}; try again later`,
    )
  }
  return retrying(['UNAVAILABLE'], TRIES, signal, () => scoped([signal], attempt))
}
