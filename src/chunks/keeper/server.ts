import { NO_BYTES, toBitmap, toHex } from '../../base/bytes.ts'
import { ensure } from '../../base/errors.ts'
import { RateLimit } from '../../base/rate.ts'
import { Recent } from '../../base/recent.ts'
import type { Inquiry, StampedChunk } from '../../generated/chunks.ts'
import type { Exchange } from '../../net/method.ts'
import { ID_BYTES, isWithin, PAIR_KEY_BYTES, pairOf, positionKeyOf } from '../chunk.ts'
import { nonceOf } from '../ledger/rounds.ts'
import {
  attest,
  listHeld,
  newProof,
  PAIRS_PER_PROOF,
  pushChunks,
  readChunks,
  readKeys,
  readTags,
  select,
  uploadMore,
} from '../protocol.ts'
import { NONCE_BYTES } from '../snips/digests.ts'
import { Prover } from '../snips/prover.ts'
import { attestationOf } from './handover.ts'
import type { KeeperParts } from './parts.ts'

const PROVED_PER_SECOND = 4 * PAIRS_PER_PROOF
const LEAST_PROOF_COST = 1024

/** Anyone may write stamped chunks, read, and ask what this peer holds. */
export async function serveChunks({ network, ledger, pieces, atlas, store }: KeeperParts): Promise<void> {
  const bitmapOf = (flags: boolean[]): Uint8Array =>
    toBitmap(
      flags.flatMap((isSet, at) => (isSet ? at : [])),
      flags.length,
    )
  const look = async (
    { height, keys }: Inquiry,
    { peer, signal }: Exchange,
  ): Promise<(StampedChunk | undefined)[]> => {
    ensure(
      keys.every(({ length }) => length === ID_BYTES || length === PAIR_KEY_BYTES),
      'INVALID_INPUT',
      'A key has the wrong length',
    )
    await ledger.reach(height, peer, signal)
    return Promise.all(keys.map((key) => store.find(toHex(key))))
  }

  await network.serve(pushChunks, async ({ height, chunks }, { peer, signal }) => {
    await ledger.reach(height, peer, signal)
    const stored = await store.admit(
      chunks.map((chunk) => pairOf(chunk)),
      atlas.current.homeOf(network.self),
    )
    return { bitmap: bitmapOf(stored), full: store.room === 0 }
  })
  await network.serve(readChunks, async ({ all: ids }) => {
    const chunks = await Promise.all(ids.map((id) => store.find(positionKeyOf(id))))
    return { all: chunks.flatMap((chunk) => (chunk ? [chunk.data] : [])) }
  })
  await network.serve(listHeld, async (inquiry, exchange) => {
    const chunks = await look(inquiry, exchange)
    return { bitmap: bitmapOf(chunks.map((chunk) => chunk !== undefined)), full: store.room === 0 }
  })
  await network.serve(attest, async (inquiry, exchange) => {
    ensure(inquiry.nonce.length === NONCE_BYTES, 'INVALID_INPUT', `A nonce has ${NONCE_BYTES} bytes`)
    const chunks = await look(inquiry, exchange)
    // It vouches only for what it will keep, or two peers could each drop a chunk on the other's word.
    const home = pieces.excess === 0 ? atlas.current.homeOf(network.self) : undefined
    const digests = inquiry.keys.map((key, at) =>
      chunks[at] && home && isWithin(home, toHex(key))
        ? attestationOf(inquiry.nonce, network.self, chunks[at])
        : NO_BYTES,
    )
    return { digests, full: store.room === 0 }
  })
}

/** Proofs are costly, so only registered peers get them, under a current nonce and at a limited rate. */
export async function serveProofs({ network, ledger, signer, atlas, inventory }: KeeperParts): Promise<void> {
  const prover = new Prover(signer, inventory)
  const rates = new Recent<string, RateLimit>(256)
  await network.serve(newProof, async (request, { peer, signal }) => {
    await ledger.reach(request.height, peer, signal)
    ensure(atlas.current.homeOf(peer) !== undefined, 'UNAUTHORIZED', 'Only a registered peer may sync')
    const nonce = nonceOf(ledger.state, request.round)
    const rate = rates.obtain(toHex(peer), () => new RateLimit(PROVED_PER_SECOND, PROVED_PER_SECOND))
    await rate.take(LEAST_PROOF_COST, signal)
    const proof = await prover.prove(peer, nonce, request, signal)
    await rate.take(proof.count, signal)
    return proof
  })
  await network.serve(readTags, (request, { peer }) => prover.tags(peer, request))
  await network.serve(readKeys, (_, { peer }) => prover.keys(peer))
  await network.serve(select, (request, { peer }) => prover.select(peer, request))
  await network.serve(uploadMore, (_, { peer }) => prover.upload(peer))
}
