import type { FastifyRequest } from 'fastify'
import { z } from 'zod'
import { asBuffer, concat } from '../../base/bytes.ts'
import { ensure } from '../../base/errors.ts'
import type { Bucket } from '../../kv/client/bucket.ts'
import { MAX_VALUE_BYTES } from '../../kv/limits.ts'
import { dated } from './dated.ts'
import { bodyOf, BYTES, type Routes, signalOf, withRawBodies } from './routes.ts'

// A token in a URL would end up in logs and histories.
const TOKEN_HEADER = 'holdfast-bucket'
const headers = z.looseObject({
  [TOKEN_HEADER]: z.string().describe("The bucket's write token or read token"),
})

const ByKey = z.strictObject({ key: z.string() })
const NewBucket = z.strictObject({
  writers: z.enum(['many', 'one']).optional(),
  faults: z.number().optional().describe('How many of its 3t + 1 servers may lie'),
  epochs: z.number().optional(),
  size: z.number().optional().describe('Its limit, in bytes'),
  proof: z.enum(['hash', 'shamir']).optional(),
})
const Tokens = z.object({ id: z.string(), writeToken: z.string(), readToken: z.string() })
const Extension = z.strictObject({ epochs: z.number().default(0), size: z.number().optional() })

function tokensOf({ id, writeToken, readToken }: Bucket): Pick<Bucket, keyof z.infer<typeof Tokens>> {
  return { id, writeToken, readToken }
}

export const kvRoutes: Routes = (app, { peer, runtime }) => {
  const tokenOf = (request: Pick<FastifyRequest, 'headers'>): string => String(request.headers[TOKEN_HEADER])
  const bucketOf = (request: Pick<FastifyRequest, 'headers'>): Promise<Bucket> =>
    peer.kv.open(tokenOf(request))

  app.post(
    '/v1/kv',
    { schema: { summary: 'Create a bucket', body: NewBucket.nullish(), gives: Tokens } },
    async ({ body }, reply) => {
      const bucket = await peer.kv.create({ ...body, signal: signalOf(reply) })
      return reply.header('cache-control', 'no-store').send(tokensOf(bucket))
    },
  )

  app.get(
    '/v1/kv',
    { schema: { summary: 'List the buckets that this peer looks after', gives: z.array(Tokens) } },
    async (_, reply) => {
      const all = await peer.kv.list({ signal: signalOf(reply) })
      return reply.header('cache-control', 'no-store').send(all.map(tokensOf))
    },
  )

  withRawBodies(app, (scope) => {
    scope.put(
      '/v1/kv/value',
      { schema: { summary: "Set a key's value", headers, querystring: ByKey, takes: BYTES } },
      async (request, reply) => {
        const bucket = await bucketOf(request)
        const value = await valueFrom(bodyOf(request))
        await bucket.put(request.query.key, value, { signal: signalOf(reply) })
        return { size: value.length }
      },
    )
  })

  app.get(
    '/v1/kv/value',
    { schema: { summary: "Read a key's latest value", headers, querystring: ByKey, gives: BYTES } },
    async (request, reply) => {
      const value = await (await bucketOf(request)).get(request.query.key, { signal: signalOf(reply) })
      ensure(value !== undefined, 'NOT_FOUND', 'The bucket has no such key')
      return reply.headers({ 'content-type': BYTES, 'cache-control': 'no-store' }).send(asBuffer(value))
    },
  )

  app.delete(
    '/v1/kv/value',
    { schema: { summary: 'Delete a key', headers, querystring: ByKey } },
    async (request, reply) => {
      await (await bucketOf(request)).delete(request.query.key, { signal: signalOf(reply) })
      return { deleted: true }
    },
  )

  app.get(
    '/v1/kv/keys',
    {
      schema: {
        summary: "List a bucket's keys",
        headers,
        querystring: z.strictObject({ prefix: z.string().optional() }),
        gives: z.array(z.string()),
      },
    },
    async (request, reply) => {
      const bucket = await bucketOf(request)
      const keys: string[] = []
      for await (const key of bucket.keys(request.query.prefix, { signal: signalOf(reply) })) keys.push(key)
      return reply.header('cache-control', 'no-store').send(keys)
    },
  )

  app.get(
    '/v1/kv/bucket',
    { schema: { summary: 'Describe a bucket and its servers, and give its read token', headers } },
    async (request, reply) => {
      const bucket = await bucketOf(request)
      const status = await bucket.status({ signal: signalOf(reply) })
      return reply
        .header('cache-control', 'no-store')
        .send({ ...dated(runtime.ledger, status), readToken: bucket.readToken })
    },
  )

  app.post(
    '/v1/kv/bucket/extend',
    { schema: { summary: 'Keep a bucket for longer, or enlarge it', headers, body: Extension } },
    async (request, reply) => {
      const { epochs, size } = request.body
      return (await bucketOf(request)).extend(epochs, { size, signal: signalOf(reply) })
    },
  )

  app.post(
    '/v1/kv/bucket/forget',
    { schema: { summary: "Remove a bucket's write token from this peer", headers } },
    async (request) => {
      await peer.kv.forget(tokenOf(request))
      return { forgotten: true }
    },
  )

  app.delete(
    '/v1/kv/bucket',
    { schema: { summary: 'Destroy a bucket and all its keys', headers } },
    async (request, reply) => {
      await (await bucketOf(request)).destroy({ signal: signalOf(reply) })
      return { destroyed: true }
    },
  )
}

async function valueFrom(body: AsyncIterable<Uint8Array>): Promise<Uint8Array> {
  const chunks: Uint8Array[] = []
  let length = 0
  for await (const chunk of body) {
    length += chunk.length
    ensure(
      length <= MAX_VALUE_BYTES,
      'TOO_LARGE',
      `A value has at most ${MAX_VALUE_BYTES} bytes; store more as a file, and its id under the key`,
    )
    chunks.push(chunk)
  }
  return concat(chunks)
}
