import { concat, toHex } from '../../base/bytes.ts'
import { decode } from '../../base/codec.ts'
import { ensure } from '../../base/errors.ts'
import { sum } from '../../base/lists.ts'
import { DIGEST_BYTES, heightOf, MerkleTree } from '../../coding/merkle.ts'
import { ChunkReport, ChunkTerms } from '../../generated/chunks.ts'
import type { ServiceContext } from '../../ledger/service.ts'
import type { Admission, Forwarder } from '../../upload/relay/forwarder.ts'
import { Atlas } from '../atlas.ts'
import { CHUNK_BYTES, chunkIdOf, isStamped, type Pair, pairOf } from '../chunk.ts'
import { Lookups } from '../client/lookups.ts'
import { ChunkPusher } from '../client/pusher.ts'
import { leaseIdOf, leases } from '../ledger/records.ts'
import { CHUNKS_PER_RUN, MAX_REPORTED_HOLDERS, UPLOAD_KIND } from '../protocol.ts'

/** An upload relay's work on a run of chunks: it stamps them, and pushes them to their neighbourhoods. */
export class ChunkForwarder implements Forwarder {
  readonly kind = UPLOAD_KIND
  readonly #context: ServiceContext
  readonly #pusher: ChunkPusher

  constructor(context: ServiceContext) {
    this.#context = context
    this.#pusher = new ChunkPusher({
      ...context,
      atlas: new Atlas(context.ledger),
      lookups: new Lookups(context),
    })
  }

  admit(account: Uint8Array, encoded: Uint8Array, size: number): Admission {
    const terms = decode(ChunkTerms, encoded, 'terms')
    const { count, first, lengths } = terms
    const leaseId = leaseIdOf(account, terms)
    const lease = leases.live(this.#context.ledger.state, toHex(leaseId))
    ensure(lease !== undefined, 'UNAUTHORIZED', 'A relay takes chunks only from the peer that leased them')
    const isRun =
      first % CHUNKS_PER_RUN === 0 &&
      first < count &&
      lengths.length === Math.min(CHUNKS_PER_RUN, count - first)
    const fits = lengths.every((length) => length <= CHUNK_BYTES) && sum(lengths) === size
    // The path's length is checked before anything copies it into each stamp.
    ensure(
      isRun && fits && terms.path.length === heightOf(count) * DIGEST_BYTES,
      'INVALID_INPUT',
      "The terms do not describe a run of the lease's chunks",
    )
    return {
      subject: `${toHex(leaseId)}/${first}`,
      forward: async (bytes, signal) => {
        const pairs = stamp(bytes, terms, leaseId)
        // All stamps share the run's root and the path above it, so one that is true vouches for the rest.
        const [firstPair] = pairs
        ensure(
          firstPair !== undefined && isStamped(firstPair, lease),
          'INVALID_INPUT',
          'The chunks are not those of the lease',
        )
        const holders = await this.#pusher.push(pairs, false, signal)
        return ChunkReport.encode({ holders: holders.slice(0, MAX_REPORTED_HOLDERS) })
      },
    }
  }
}

/** A run is a subtree of its lease, so only the path above that has to be sent. */
function stamp(bytes: Uint8Array, { first, path, lengths }: ChunkTerms, lease: Uint8Array): Pair[] {
  let end = 0
  const chunks = lengths
    .map((length) => bytes.subarray(end, (end += length)))
    .map((data) => ({ data, id: chunkIdOf(data) }))
  const subtree = new MerkleTree(chunks.map(({ id }) => id))
  const above = path.subarray(heightOf(chunks.length) * DIGEST_BYTES)
  return chunks.map(({ data, id }, at) =>
    pairOf({ data, lease, index: first + at, path: concat([subtree.proof(at), above]) }, id),
  )
}
