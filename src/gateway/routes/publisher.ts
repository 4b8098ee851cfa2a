import { z } from 'zod'
import { parseId } from '../../files/ids.ts'
import { patchIdOf } from '../../files/quilts/quilt.ts'
import { sewQuilt } from '../../files/quilts/sewing.ts'
import { declaredType } from '../content/headers.ts'
import { admitting } from '../walrus/admission.ts'
import { piecesOf } from '../walrus/pieces.ts'
import { checkStoreQuery, storeBlob, StoreQuery, StoreResult } from '../walrus/storing.ts'
import { bodyOf, BYTES, FORM, lengthOf, type Routes, signalOf, withRawBodies } from './routes.ts'

const QuiltResult = z.object({
  blobStoreResult: StoreResult,
  storedQuiltBlobs: z.array(
    z.object({ identifier: z.string(), quiltPatchId: z.string(), range: z.array(z.int()) }),
  ),
})

/** Walrus's publisher. */
export const publisherRoutes: Routes = (app, { runtime, openPublisher }) => {
  const config = { open: openPublisher, walrus: true, transfers: true }
  withRawBodies(app, (scope) => {
    scope.put(
      '/v1/blobs',
      {
        schema: {
          summary: 'Store a blob of any size',
          querystring: StoreQuery,
          takes: BYTES,
          gives: StoreResult,
        },
        config,
        preHandler: admitting(16, 256),
      },
      async (request, reply) => {
        checkStoreQuery(request.query)
        const options = {
          contentType: declaredType(request.raw.headers['content-type']),
          length: lengthOf(request),
          signal: signalOf(reply),
        }
        return (await storeBlob(runtime, bodyOf(request), request.query, options)).result
      },
    )

    scope.put(
      '/v1/quilts',
      {
        schema: {
          summary: 'Store many small files as one blob; each field is named by its identifier',
          querystring: StoreQuery,
          takes: FORM,
          gives: QuiltResult,
        },
        config,
        preHandler: admitting(2, 64),
      },
      async (request, reply) => {
        checkStoreQuery(request.query)
        const signal = signalOf(reply)
        const { bytes, patches } = sewQuilt(await piecesOf(request.raw), runtime.ledger.genesis.shards)
        const { blobId, result } = await storeBlob(runtime, bytes, request.query, {
          length: bytes.length,
          signal,
        })
        const storedQuiltBlobs = patches.map((patch) => ({
          identifier: patch.identifier,
          quiltPatchId: patchIdOf(parseId(blobId), patch),
          range: patch.range,
        }))
        return { blobStoreResult: result, storedQuiltBlobs }
      },
    )
  })
}
