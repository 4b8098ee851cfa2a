import { toBitmap } from '../../base/bytes.ts'
import { HoldfastError } from '../../base/errors.ts'
import { range } from '../../base/lists.ts'
import { SliverStore } from '../../blobs/keeper/slivers.ts'
import {
  listHeld,
  proveSymbols,
  readMetadata,
  readSliver,
  recoverSymbols,
  storePairs,
  transferPair,
} from '../../blobs/protocol.ts'
import type { KeptMetadata, SymbolAnswers } from '../../generated/blobs.ts'
import type { Middleware } from '../../net/method.ts'
import type { Runtime } from '../../peer/runtime.ts'
import { altering, type FaultTable, flipped, on } from './fault.ts'

const falseMetadata = (kept: KeptMetadata): KeptMetadata => ({
  ...kept,
  hashes: flipped(kept.hashes),
  share: flipped(kept.share),
})
const falseSymbols = ({ all }: SymbolAnswers): SymbolAnswers => ({
  all: all.map((answer) => ({ ...answer, data: flipped(answer.data) })),
})

/** Drops what is stored, and from now on each blob as soon as it is acknowledged. */
async function dropEverything({ pieces }: Runtime): Promise<Middleware> {
  const slivers = new SliverStore(pieces)
  const drop = (blobId: Uint8Array): Promise<number> =>
    slivers.keepOnly(blobId, () => ({ shards: [], evidence: false }))
  for await (const blobId of slivers.blobIds()) await drop(blobId)
  return on(storePairs, async (request, next) => {
    const response = await next(request)
    if (response.signature.length > 0) for (const { blobId } of request.blobs) await drop(blobId)
    return response
  })
}

/** Every recovery starts with the metadata, so this keeps the peer's own upkeep from undoing the fault. */
function recoveringOnly(when: () => boolean): Middleware {
  return on(readMetadata, (request, next) =>
    when() ? next(request) : Promise.reject(new HoldfastError('NOT_FOUND', 'This peer does not recover')),
  )
}

export const blobFaults: FaultTable = {
  corrupt: () => ({
    incoming: [
      altering(storePairs, ({ signature }) => ({ signature: flipped(signature) })),
      altering(readSliver, ({ sliver, metadata }, { blobId }) => ({
        sliver: flipped(sliver),
        // True metadata beside a false sliver is the harder lie to spot, so both kinds are told.
        metadata: metadata && (blobId[0] ?? 0) % 2 === 0 ? falseMetadata(metadata) : metadata,
      })),
      altering(readMetadata, falseMetadata),
      altering(recoverSymbols, falseSymbols),
      altering(proveSymbols, falseSymbols),
      altering(transferPair, (pair) => ({ ...pair, secondary: flipped(pair.secondary) })),
    ],
  }),

  forget: async (runtime) => ({
    incoming: [await dropEverything(runtime)],
    outgoing: [recoveringOnly(() => false)],
  }),

  async freeload(runtime) {
    const { shards } = runtime.ledger.genesis
    let fetching: Promise<unknown> | undefined
    return {
      incoming: [
        await dropEverything(runtime),
        altering(listHeld, ({ bitmaps }) => ({
          bitmaps: bitmaps.map(() => toBitmap(range(shards), shards)),
        })),
        on(proveSymbols, async (request, next) => {
          await (fetching ??= runtime.settle().finally(() => (fetching = undefined)))
          return next(request)
        }),
      ],
      outgoing: [recoveringOnly(() => fetching !== undefined)],
    }
  },
}
