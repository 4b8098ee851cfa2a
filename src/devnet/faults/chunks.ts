import { equalBytes, toBitmap, toHex } from '../../base/bytes.ts'
import { HoldfastError } from '../../base/errors.ts'
import { range } from '../../base/lists.ts'
import { inBatches } from '../../base/pipeline.ts'
import { Atlas } from '../../chunks/atlas.ts'
import { END_OF_KEYS } from '../../chunks/chunk.ts'
import { ChunkStore } from '../../chunks/keeper/store.ts'
import {
  attest,
  BATCH,
  listHeld,
  newProof,
  pushChunks,
  readChunks,
  select,
  uploadMore,
} from '../../chunks/protocol.ts'
import type { Held } from '../../generated/chunks.ts'
import type { Prove, Upload } from '../../generated/snips.ts'
import type { Middleware } from '../../net/method.ts'
import type { Runtime } from '../../peer/runtime.ts'
import { altering, type Fault, type FaultTable, flipped, on } from './fault.ts'

const falsify = (all: Uint8Array[]): Uint8Array[] => all.map((bytes) => flipped(bytes))
const falseUpload = ({ chunks, done }: Upload): Upload => ({ chunks: falsify(chunks), done })
const claimAll = ({ length }: unknown[]): Held => ({ bitmap: toBitmap(range(length), length), full: false })

/** Drops what is stored, acknowledges every push without storing it, and does not sync. */
async function forgetting({ pieces, ledger }: Runtime, ...more: Middleware[]): Promise<Fault> {
  const store = new ChunkStore(pieces, ledger)
  for await (const keys of inBatches(store.keys({ start: '', end: END_OF_KEYS }), BATCH))
    await Promise.all(keys.map((key) => store.remove(key)))
  return {
    incoming: [on(pushChunks, ({ chunks }) => Promise.resolve(claimAll(chunks))), ...more],
    outgoing: [on(newProof, () => Promise.reject(new HoldfastError('NOT_FOUND', 'This peer does not sync')))],
  }
}

/** Puts a challenge to a neighbour, and gives that one's answer as its own. */
function passingOn({ ledger, network }: Runtime): Middleware {
  const atlas = new Atlas(ledger)
  const passed = new Set<string>()
  return on(attest, async (inquiry, next, { signal }) => {
    const nonce = toHex(inquiry.nonce)
    const neighbour = atlas.current
      .homeOf(network.self)
      ?.members.find((peer) => !equalBytes(peer, network.self))
    if (neighbour === undefined || passed.has(nonce)) return next(inquiry)
    passed.add(nonce)
    return network.call(neighbour, attest, inquiry, { signal }).finally(() => passed.delete(nonce))
  })
}

export const chunkFaults: FaultTable = {
  corrupt: () => ({
    incoming: [
      altering(readChunks, ({ all }) => ({ all: falsify(all) })),
      altering(attest, ({ digests, full }) => ({ digests: falsify(digests), full })),
      altering(select, falseUpload),
      altering(uploadMore, falseUpload),
    ],
  }),

  forget: (runtime) => forgetting(runtime),

  freeload: (runtime) =>
    forgetting(
      runtime,
      altering(listHeld, (_, { keys }) => claimAll(keys)),
      passingOn(runtime),
    ),

  stale() {
    let first: Prove | undefined
    return { incoming: [altering(newProof, (proof) => (first ??= proof))] }
  },
}
