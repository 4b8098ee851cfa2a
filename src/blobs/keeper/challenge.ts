import { ensure, hasCode } from '../../base/errors.ts'
import { RateLimit } from '../../base/rate.ts'
import { retrying } from '../../base/retry.ts'
import { SliverAxis } from '../../generated/blobs.ts'
import { Endorsements } from '../../generated/consensus.ts'
import { Phase } from '../../generated/ledger-state.ts'
import { Endorsing } from '../../ledger/endorsements.ts'
import { CURRENT } from '../../ledger/rules/committee.ts'
import type { BlobReader } from '../client/reader.ts'
import { complain, CONFIRMATION, confirmation, passChallenge } from '../ledger/challenges.ts'
import { census, membersOf } from '../ledger/records.ts'
import { openingOf } from '../metadata.ts'
import { askConfirmation, proveSymbols, reportUnreadable } from '../protocol.ts'
import { Auditor } from './auditor.ts'
import type { KeeperParts } from './parts.ts'
import type { SymbolServer } from './symbols.ts'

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
      if (await prove(parts, inPhase)) return
      failedEpoch = epoch
      parts.log.warn(`failed the storage challenge of epoch ${epoch}; check the disk`)
    }),
  )
}

/** Returns whether this member passed. */
async function prove({ ledger, network, signer }: KeeperParts, signal: AbortSignal): Promise<boolean> {
  const { committee, height } = ledger
  const { epoch } = committee
  const endorsing = new Endorsing({
    voters: committee,
    verifier: signer,
    purpose: CONFIRMATION,
    message: confirmation(epoch, signer.publicKey),
    ask: async (member) => {
      const call = (): Promise<{ signature: Uint8Array }> =>
        network.call(member, askConfirmation, { epoch, height }, { signal })
      // The phase's own deadline ends this.
      return (await retrying(['TIMEOUT', 'UNAVAILABLE', 'BUSY'], Infinity, signal, call)).signature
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
