// The paper's discovery service: what a log's members say of its state.
import { toBase64Url } from '../../base/bytes.ts'
import { present } from '../../base/errors.ts'
import { didOf } from '../../crypto/did.ts'
import type { Header } from '../../generated/log.ts'
import { peerIdOf } from '../../net/peer-ids.ts'
import { indexOfId } from '../chain/blocks.ts'
import { electionAfter } from '../chain/headers.ts'
import { formatLogId, STREAM_BYTES, transactionId } from '../ids.ts'
import { getMempool, getTransactionState } from '../protocol.ts'
import { newestHeader } from '../quorum.ts'
import type { LogSource } from '../source.ts'
import type { LogInfo, MempoolEntry, TransactionStatus } from './types.ts'

const ANSWER_MS = 3000

function nameOf(key: Uint8Array): string {
  return peerIdOf(key).toString()
}

function leadership(source: LogSource, tip: Header | undefined): { term: number; leader: Uint8Array } {
  const { voters, term } = electionAfter(source.id, source.basics.charter, source.committee, tip)
  return { term: term.number, leader: voters.keyOf(term.leader) }
}

export async function describeLog(source: LogSource, signal: AbortSignal): Promise<LogInfo> {
  const tip = await newestHeader(source, signal)
  const { charter, endEpoch } = source.record
  const { term, leader } = leadership(source, tip)
  return {
    id: formatLogId(source.id),
    producers: charter.producers.map(didOf),
    schemaUri: charter.schemaUri,
    public: charter.isPublic,
    replication: charter.replication,
    size: charter.size,
    used: tip?.totalBytes ?? 0,
    endEpoch,
    height: tip?.height ?? 0,
    term,
    leader: nameOf(leader),
    logChain: tip?.holders.map(nameOf) ?? [],
    dataStores: tip?.stores.map(nameOf) ?? [],
  }
}

/** On the leader's word. */
export async function leadersMempool(source: LogSource, signal: AbortSignal): Promise<MempoolEntry[]> {
  const { leader } = leadership(source, await newestHeader(source, signal))
  const { bundles } = await source.context.network.call(leader, getMempool, source.place(0), { signal })
  return bundles.map(({ stream, firstNonce, count, ageMs }) => ({
    transactionId: toBase64Url(transactionId(stream.subarray(0, STREAM_BYTES), firstNonce)),
    count,
    ageMs,
  }))
}

/** A final state rests on a certificate, and `pending` on one member's word. */
export async function statusOf(
  source: LogSource,
  id: Uint8Array,
  signal: AbortSignal,
): Promise<TransactionStatus> {
  const { network } = source.context
  // Once a quorum has answered this, one of them has every final block.
  await newestHeader(source, signal)
  const { epoch, members } = source.committee
  const inquiry = { log: source.id, epoch, id, wait: false }
  const answers = await Promise.allSettled(
    members.map(({ key }) =>
      network.call(key, getTransactionState, inquiry, { signal, timeoutMs: ANSWER_MS }),
    ),
  )
  const states = answers.flatMap((answer) => (answer.status === 'fulfilled' ? answer.value : []))
  for (const height of new Set(states.map((state) => state.height).filter(Boolean))) {
    const [block] = await source.blocksFrom(height, [], signal)
    const index = block && indexOfId(block.listing, id)
    if (index === undefined) continue
    const note = present(block).listing.notes.find((other) => other.index === index)
    return note?.code
      ? { state: 'refused', height, code: note.code, reason: note.reason }
      : { state: 'final', height }
  }
  return { state: states.some(({ pending }) => pending) ? 'pending' : 'unknown' }
}
