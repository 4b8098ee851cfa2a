// Logs keep their finished terms as blobs. The two services meet only here.
import { toBase64Url } from '../../base/bytes.ts'
import { BlobClient } from '../../blobs/client/client.ts'
import { blobs, certifiedBlob, holdings, isKept, ownedKey } from '../../blobs/ledger/records.ts'
import { holdUntil } from '../../blobs/ledger/storing.ts'
import { encodedLength } from '../../coding/geometry.ts'
import { updateAccount } from '../../ledger/rules/accounts.ts'
import { currentEpoch } from '../../ledger/rules/committee.ts'
import { storageCost } from '../../ledger/rules/payments.ts'
import type { ServiceContext } from '../../ledger/service.ts'
import type { LogContext } from '../../logs/history.ts'
import { historyCalls } from '../../logs/ledger/checkpoints.ts'
import { checkpoints, logs } from '../../logs/ledger/records.ts'
import { type OwnPart, paymentUntil } from '../../upload/parts.ts'

// The epoch may end between the write and the call that hands the blob to the lease.
const EPOCHS_ADVANCED = 2

export const HISTORY_CALLS = historyCalls((context, owner, blobId, endEpoch) => {
  const { state, sender, genesis } = context
  const id = toBase64Url(blobId)
  if (!isKept(state, blobs.get(state, id))) return false
  const blob = certifiedBlob(state, blobId)
  const writers = holdings.live(state, ownedKey(sender, id))
  if (writers && !holdings.live(state, ownedKey(owner, id))) {
    const epochs = Math.min(EPOCHS_ADVANCED, writers.endEpoch - currentEpoch(state).number)
    const advanced = storageCost(genesis, encodedLength({ shards: genesis.shards, size: blob.size }), epochs)
    updateAccount(state, sender, (account) => (account.allowance += advanced))
  }
  const prepaid = { ...context, sender: owner, genesis: { ...genesis, pricePerMib: 0 } }
  holdUntil(prepaid, id, blob, endEpoch)
  return true
})

/** Tells a log's blobs, and those that this member may be writing for one, from what a failed put has left. */
export async function findHistory({ ledger, signer }: ServiceContext): Promise<(blob: OwnPart) => boolean> {
  const volumes = new Set<string>()
  const scan = ledger.scan(logs)
  const hasLogs = !(await scan.next()).done
  await scan.return(undefined)
  for await (const [, { copies }] of ledger.scan(checkpoints)) {
    for (const { blobId } of copies.flatMap((copy) => copy.volumes)) volumes.add(toBase64Url(blobId))
  }
  const mayWrite = [ledger.committee, ledger.previousCommittee].some(
    (committee) => committee.shardsOf(signer.publicKey).length > 0,
  )
  const advancedUntil = ledger.epoch.number + EPOCHS_ADVANCED
  return ({ key, endEpoch }) => volumes.has(key) || (mayWrite && hasLogs && endEpoch <= advancedUntil)
}

export function withHistory(context: ServiceContext): LogContext {
  const client = new BlobClient(context)
  return {
    ...context,
    history: {
      ...HISTORY_CALLS,
      maxBytes: client.segmentBytes,
      write: (bytes, signal) =>
        client.writer.write(bytes, paymentUntil(context.ledger.epoch.number + EPOCHS_ADVANCED), signal),
      read: (blobId, signal) => client.read(blobId, signal),
    },
  }
}
