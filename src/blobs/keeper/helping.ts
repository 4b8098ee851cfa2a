import { fromBase64Url } from '../../base/bytes.ts'
import { ensure, hasCode, present } from '../../base/errors.ts'
import { metadataOf } from '../../coding/metadata.ts'
import type { InconsistencyProof, ShardPair, ShardRequest } from '../../generated/blobs.ts'
import type { Exchange } from '../../net/method.ts'
import { keptBlob } from '../holders.ts'
import { checkInconsistency } from '../inconsistency.ts'
import { accuseBlob } from '../ledger/module.ts'
import { registeredBlob } from '../ledger/records.ts'
import { readEvidence, recoverSymbols, reportInconsistency, transferPair } from '../protocol.ts'
import type { KeeperParts } from './parts.ts'
import type { SymbolServer } from './symbols.ts'

/** Serves the members that recover or take over shards. `onTransfer` hears of each shard being handed on. */
export async function serveRecovery(
  parts: KeeperParts,
  symbols: SymbolServer,
  onTransfer: (shard: number) => void,
): Promise<void> {
  const { network, embargo, slivers } = parts
  await network.serve(recoverSymbols, async (requests, exchange) => {
    const answers = await symbols.answer(requests, exchange, (symbol) => symbol)
    // Last, because a challenge may have begun while the symbols were made.
    for (const { blobId } of requests.all) embargo.ensureFree(blobId)
    return answers
  })
  await network.serve(transferPair, async (request, exchange) => {
    const pair = await transfer(parts, request, exchange)
    onTransfer(request.shard)
    return pair
  })
  await network.serve(reportInconsistency, (proof, { signal }) => attest(parts, proof, signal))
  await network.serve(readEvidence, async (blobId) => {
    const proof = await slivers.evidence(blobId)
    ensure(proof !== undefined, 'NOT_FOUND', 'This member has no proof against the blob')
    return proof
  })
}

async function transfer(
  parts: KeeperParts,
  { blobId, shard, height }: ShardRequest,
  { peer, signal }: Exchange,
): Promise<ShardPair> {
  const { ledger, slivers, embargo } = parts
  await ledger.reach(height, peer, signal)
  ensure(
    ledger.committee.shardsOf(peer).includes(shard),
    'UNAUTHORIZED',
    `Only its holder may take shard ${shard}`,
  )
  keptBlob(ledger, blobId)
  const [primary, secondary] = await Promise.all([
    slivers.sliver(blobId, shard, 'primary'),
    slivers.sliver(blobId, shard, 'secondary'),
  ])
  ensure(
    primary !== undefined && secondary !== undefined,
    'NOT_FOUND',
    `This peer lacks the blob's shard ${shard}`,
  )
  embargo.ensureFree(blobId)
  return { shard, primary, secondary }
}

async function attest(
  { ledger, slivers, signer }: KeeperParts,
  proof: InconsistencyProof,
  signal: AbortSignal,
): Promise<null> {
  ledger.committee.seatOf(signer.publicKey)
  const { shards } = ledger.genesis
  const blobId = present(fromBase64Url(metadataOf({ shards, size: proof.size }, proof.hashes).id))
  try {
    // First, since checking a proof costs far more than making one up.
    registeredBlob(ledger.state, blobId)
    await checkInconsistency(shards, proof, signal)
    await slivers.exclusively(blobId, async () => {
      registeredBlob(ledger.state, blobId)
      await slivers.putEvidence(blobId, proof)
    })
    await ledger.submit(accuseBlob, { blobId }, signal)
  } catch (error) {
    // Others were quicker.
    if (!hasCode(error, 'INCONSISTENT')) throw error
  }
  return null
}
