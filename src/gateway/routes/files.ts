import { Readable } from 'node:stream'
import { z } from 'zod'
import { checked } from '../../base/options.ts'
import type { ListedFile } from '../../files/files.ts'
import { CLASS_NAMES } from '../../files/storage-class.ts'
import { type Routes, signalOf, withRawBodies } from './routes.ts'

interface ById {
  Params: { id: string }
}

const Whole = z.coerce.number().int()
const PutQuery = z.strictObject({
  class: z.enum(CLASS_NAMES).optional(),
  epochs: Whole.optional(),
  name: z.string().optional(),
  contentType: z.string().optional(),
})
const ReadQuery = z.strictObject({ start: Whole.optional(), end: Whole.optional() })

export const fileRoutes: Routes = (app, { peer }) => {
  withRawBodies(app, (scope) => {
    scope.put('/v1/files', (request, reply) =>
      // The stream must stay open after a failure, or the client would never read the reason.
      peer.put(request.raw.iterator({ destroyOnReturn: false }), {
        ...checked(PutQuery, request.query, 'parameter'),
        signal: signalOf(reply),
      }),
    )
  })

  app.get<ById>('/v1/blobs/:id', { config: { open: true } }, async (request, reply) => {
    const range = checked(ReadQuery, request.query, 'parameter')
    let length = 0
    const chunks = peer.get(request.params.id, {
      range,
      signal: signalOf(reply),
      onProgress: ({ total }) => (length = total ?? 0),
    })
    const rest = chunks[Symbol.asyncIterator]()
    // Until the first bytes are in hand, a failure can still get its status.
    const first = await rest.next()
    async function* body(): AsyncGenerator<Uint8Array> {
      if (!first.done) yield first.value
      yield* { [Symbol.asyncIterator]: () => rest }
    }
    return reply
      .headers({
        'content-length': length,
        'content-type': 'application/octet-stream',
        'x-content-type-options': 'nosniff',
      })
      .send(Readable.from(body(), { objectMode: false }))
  })

  app.get('/v1/files', async () => {
    const files: ListedFile[] = []
    for await (const file of peer.list()) files.push(file)
    return files
  })

  app.get<ById>('/v1/files/:id', (request, reply) =>
    peer.status(request.params.id, { signal: signalOf(reply) }),
  )

  app.post<ById>('/v1/files/:id/extend', (request, reply) => {
    const { epochs } = checked(z.strictObject({ epochs: z.number() }), request.body, 'field')
    return peer.extend(request.params.id, epochs, { signal: signalOf(reply) })
  })

  app.delete<ById>('/v1/files/:id', async (request, reply) => {
    await peer.delete(request.params.id, { signal: signalOf(reply) })
    return { deleted: true }
  })
}
