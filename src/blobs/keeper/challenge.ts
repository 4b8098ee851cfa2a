import { after } from '../../base/clock.ts'
import { deferred } from '../../base/deferred.ts'
import { ensure, hasCode } from '../../base/errors.ts'
import { shuffled } from '../../base/lists.ts'
import { RateLimit } from '../../base/rate.ts'
import { retrying } from '../../base/retry.ts'
import { abortable, onAbort, scoped } from '../../base/signals.ts'
import { SliverAxis } from '../../generated/blobs.ts'
import { Endorsements } from '../../generated/consensus.ts'
import { Phase } from '../../generated/ledger-state.ts'
import { Endorsing } from '../../ledger/endorsements.ts'
import { CURRENT } from '../../ledger/rules/committee.ts'
import type { Network } from '../../net/network.ts'
import type { BlobReader } from '../client/reader.ts'
import { complain, CONFIRMATION, confirmation, passChallenge } from '../ledger/challenges.ts'
import { census, membersOf } from '../ledger/records.ts'
import { openingOf } from '../metadata.ts'
import { askConfirmation, proveSymbols, reportUnreadable } from '../protocol.ts'
import { Auditor } from './auditor.ts'
import type { KeeperParts } from './parts.ts'
import type { SymbolServer } from './symbols.ts'

/** How long the first auditors may all take no proof, and how long one may take beyond another. */
const PATIENCE_MS = { idle: 2000, late: 250 }

/** Takes part in each epoch's storage challenge, as a prover and as an auditor. */
export async function startChallenges(
  parts: KeeperParts,
  symbols: SymbolServer,
  reader: BlobReader,
): Promise<void> {
  const { ledger, network, slivers, signer, tasks } = parts
  const auditor = new Auditor(parts)
  await network.serve(askConfirmation, (request, exchange) => auditor.confirm(request, exchange))
  await network.serve(proveSymbols, (requests, exchange) =>
    symbols.answer(requests, exchange, async (symbol, blob, { axis, shard }) => {
      // A symbol of our secondary sliver is one that the asker must itself show us.
      ensure(axis === SliverAxis.primary, 'UNAUTHORIZED', 'A challenge is about primary slivers')
      ensure(ledger.epoch.phase === Phase.CHALLENGE, 'WRONG_EPOCH', 'No challenge is under way')
      const metadata = await slivers.metadata(blob.blobId, shard)
      ensure(metadata !== undefined, 'NOT_FOUND', 'This member lacks the metadata')
      return { ...symbol, opening: openingOf(blob, shard, metadata) }
    }),
  )

  const trialReads = new RateLimit(0.1, 2)
  await network.serve(reportUnreadable, (blobId) => {
    const self = ledger.committee.indexOf(signer.publicKey)
    const complainers = membersOf(census.getOrBlank(ledger.state, CURRENT).complainers, ledger.epoch.number)
    if (self === undefined || complainers.includes(self) || !trialReads.tryTake()) return null
    tasks.spawn('trying a reported blob', async (signal) => {
      const failure: unknown = await reader.read(blobId, signal).catch((error: unknown) => error)
      if (hasCode(failure, 'UNAVAILABLE')) await ledger.submit(complain, null, signal)
    })
    return null
  })

  let failedEpoch = -1
  const isDue = (): boolean => {
    const { number, phase, passed } = ledger.epoch
    const self = ledger.committee.indexOf(signer.publicKey)
    return phase === Phase.CHALLENGE && self !== undefined && !passed.includes(self) && failedEpoch !== number
  }
  tasks.whenever(ledger.updates, isDue, 'answering the challenge', (signal) =>
    ledger.duringPhase(signal, async (inPhase) => {
      const epoch = ledger.epoch.number
      if (await scoped([inPhase], (proving) => prove(parts, proving))) return
      failedEpoch = epoch
      parts.log.warn(`failed the storage challenge of epoch ${epoch}; check the disk`)
    }),
  )
}

/** Calls back once this member has sent no proof for a while. Returns the way to cancel. */
function whenProofsRest({ traffic, line }: Network, callback: () => void): () => void {
  const counts = traffic.of(proveSymbols.protocol)
  const watch = (sent: number): (() => void) =>
    after(PATIENCE_MS.idle + 4 * line.delayMs, () => {
      if (counts.sent === sent) callback()
      else cancel = watch(counts.sent)
    })
  let cancel = watch(counts.sent)
  return () => cancel()
}

/** Returns whether this member passed. */
async function prove({ ledger, network, signer }: KeeperParts, signal: AbortSignal): Promise<boolean> {
  const { committee, height } = ledger
  const { epoch } = committee
  // Each auditor costs the prover as many bytes, so a quorum is asked first, and the rest if one of those lags.
  const self = committee.seatOf(signer.publicKey)
  const order = [self, ...shuffled(committee.indexes.filter((member) => member !== self))]
  const first = order.filter((_, at) => !committee.isQuorum(order.slice(0, at)))
  const needsMore = deferred()
  const startedAt = performance.now()
  onAbort(signal, whenProofsRest(network, needsMore.resolve))
  const confirm = async (member: Uint8Array): Promise<Uint8Array> => {
    try {
      const { signature } = await network.call(member, askConfirmation, { epoch, height }, { signal })
      // Audits share the line evenly, so one that lasts much longer than another may be keeping it busy on purpose.
      const graceMs = PATIENCE_MS.late + (performance.now() - startedAt) / 4
      if (committee.seatOf(member) !== self) onAbort(signal, after(graceMs, needsMore.resolve))
      return signature
    } catch (error) {
      if (!hasCode(error, 'TIMEOUT')) needsMore.resolve()
      throw error
    }
  }
  const endorsing = new Endorsing({
    voters: committee,
    verifier: signer,
    purpose: CONFIRMATION,
    message: confirmation(epoch, signer.publicKey),
    ask: async (member) => {
      if (!first.includes(committee.seatOf(member))) await abortable(needsMore.promise, signal)
      // The phase's own deadline ends this.
      return retrying(['TIMEOUT', 'UNAVAILABLE', 'BUSY'], Infinity, signal, () => confirm(member))
    },
  })
  if (!(await endorsing.quorum(signal))) return false
  await ledger.submit(
    passChallenge,
    { epoch, confirmations: Endorsements.encode({ all: endorsing.endorsements }) },
    signal,
  )
  return true
}
