import { once, setMaxListeners } from 'node:events'
import type { FastifyReply } from 'fastify'
import { z } from 'zod'
import { MiB } from '../../base/bytes.ts'
import { ensure } from '../../base/errors.ts'
import type { Log } from '../../logs/client/log.ts'
import type { LogEvent } from '../../logs/client/types.ts'
import { asHoldfastError } from '../errors.ts'
import { dated } from './dated.ts'
import { type Routes, signalOf } from './routes.ts'

const KEEP_ALIVE_MS = 15_000

const Json = z.record(z.string(), z.unknown())
const ByLog = z.strictObject({ id: z.string().describe("The log's id") })
const ByRecord = ByLog.extend({ recordId: z.string() })
const To = z.array(z.string()).optional().describe("The consumers' DIDs")
const Change = z.strictObject({ record: Json, to: To })
const Written = z.object({ recordId: z.string(), height: z.int() })
const Refused = z.object({ code: z.string(), message: z.string() })
const NewLog = z.strictObject({
  schema: Json.or(z.string()).describe('A JSON Schema, or the URI of one'),
  replication: z.literal([3, 5, 7]).optional(),
  epochs: z.number().optional(),
  public: z.boolean().optional(),
  size: z.number().optional().describe('Its limit, in bytes'),
  producers: z.array(z.string()).optional().describe("The DIDs that may write, besides this peer's"),
  termBlocks: z.number().optional(),
})
const Tail = z.strictObject({
  from: z.coerce.number().int().min(0).default(0).describe('The first height'),
  follow: z.stringbool().default(true).describe('With false, the stream ends after the newest block'),
})
const Resuming = z.looseObject({
  'last-event-id': z
    .string()
    .regex(/^\d{1,10}\.\d{1,4}$/)
    .optional()
    .describe('Resume after this event'),
})

export const logRoutes: Routes = (app, { peer, runtime }) => {
  /** Records are for their consumers alone, so no answer may be cached. */
  const using = async <T>(
    { id }: { id: string },
    reply: Pick<FastifyReply, 'raw'>,
    work: (log: Log, options: { signal: AbortSignal }) => Promise<T>,
  ): Promise<T> => {
    const options = { signal: signalOf(reply) }
    reply.raw.setHeader('cache-control', 'no-store')
    return work(await peer.logs.open(id, options), options)
  }

  app.post(
    '/v1/logs',
    { schema: { summary: 'Create a log', body: NewLog, gives: z.object({ id: z.string() }) } },
    async ({ body }, reply) => ({ id: (await peer.logs.create({ ...body, signal: signalOf(reply) })).id }),
  )

  app.get(
    '/v1/logs/:id',
    { schema: { summary: 'Describe a log, its leader and its subnets', params: ByLog } },
    ({ params }, reply) =>
      using(params, reply, async (log, options) => ({
        ...dated(runtime.ledger, await log.info(options)),
        schema: log.schema,
      })),
  )

  app.delete('/v1/logs/:id', { schema: { summary: 'Retire a log', params: ByLog } }, ({ params }, reply) =>
    using(params, reply, (log, options) => log.retire(options).then(() => ({ retired: true }))),
  )

  app.post(
    '/v1/logs/:id/extend',
    {
      schema: {
        summary: 'Keep a log for longer',
        params: ByLog,
        body: z.strictObject({ epochs: z.number() }),
      },
    },
    ({ params, body }, reply) => using(params, reply, (log, options) => log.extend(body.epochs, options)),
  )

  app.post(
    '/v1/logs/:id/records',
    { schema: { summary: 'Insert a record', params: ByLog, body: Change, gives: Written } },
    ({ params, body: { record, to } }, reply) =>
      using(params, reply, (log, options) => log.insert(record, { to, ...options })),
  )

  app.post(
    '/v1/logs/:id/batches',
    {
      bodyLimit: 8 * MiB,
      schema: {
        summary: 'Insert records in order, each with an outcome of its own',
        params: ByLog,
        body: z.strictObject({ records: z.array(z.unknown()).max(4096), to: To }),
        gives: z.array(Written.or(Refused)),
      },
    },
    ({ params, body: { records, to } }, reply) =>
      using(params, reply, (log, { signal }) => {
        setMaxListeners(0, signal)
        return Promise.all(
          records.map((record) => log.insert(record as object, { to, signal }).catch(refusalOf)),
        )
      }),
  )

  const recordPath = '/v1/logs/:id/records/:recordId'
  app.get(
    recordPath,
    { schema: { summary: "Read a record's newest version, with its proof", params: ByRecord } },
    ({ params }, reply) =>
      using(params, reply, async (log, options) => {
        const event = await log.prove(params.recordId, options)
        ensure(event !== undefined, 'NOT_FOUND', 'The log has no such record')
        ensure(event.type !== 'delete', 'NOT_FOUND', `The record was deleted at height ${event.height}`)
        return event
      }),
  )

  app.put(
    recordPath,
    { schema: { summary: 'Replace a record', params: ByRecord, body: Change, gives: Written } },
    ({ params, body: { record, to } }, reply) =>
      using(params, reply, (log, options) => log.update(params.recordId, record, { to, ...options })),
  )

  app.delete(
    recordPath,
    { schema: { summary: 'Delete a record', params: ByRecord, gives: Written } },
    ({ params }, reply) => using(params, reply, (log, options) => log.delete(params.recordId, options)),
  )

  app.get(
    `${recordPath}/status`,
    {
      schema: {
        summary: 'Say whether the transaction with this id is pending, final or refused',
        params: ByRecord,
      },
    },
    ({ params }, reply) => using(params, reply, (log, options) => log.status(params.recordId, options)),
  )

  app.get(
    '/v1/logs/:id/mempool',
    { schema: { summary: "List what waits at a log's leader", params: ByLog } },
    ({ params }, reply) => using(params, reply, (log, options) => log.mempool(options)),
  )

  app.post(
    '/v1/logs/:id/verify',
    {
      schema: {
        summary: "Check a record's proof",
        params: ByLog,
        body: z.strictObject({ proof: z.string() }),
      },
    },
    ({ params, body }, reply) => using(params, reply, (log, options) => log.verify(body.proof, options)),
  )

  app.get(
    '/v1/logs/:id/events',
    {
      schema: {
        summary: "Follow a log's changes as server-sent events",
        params: ByLog,
        querystring: Tail,
        headers: Resuming,
        gives: 'text/event-stream',
      },
    },
    ({ method, params, query, headers }, reply) =>
      using(params, reply, (log, { signal }) => {
        if (method === 'HEAD') return stream(reply, [], () => true, signal)
        const [from = query.from, seen = -1] = headers['last-event-id']?.split('.').map(Number) ?? []
        const isNew = ({ height, index }: LogEvent): boolean => height > from || index > seen
        return stream(reply, log.subscribe({ ...query, from, signal }), isNew, signal)
      }),
  )
}

function refusalOf(error: unknown): z.infer<typeof Refused> {
  const { code, message } = asHoldfastError(error)
  return { code, message }
}

/** The stream's last event is `end` or `error`, so that a client can tell either from a lost connection. */
async function stream(
  reply: Pick<FastifyReply, 'raw' | 'hijack'>,
  events: AsyncIterable<LogEvent> | Iterable<LogEvent>,
  isNew: (event: LogEvent) => boolean,
  signal: AbortSignal,
): Promise<void> {
  const { raw } = reply
  void reply.hijack()
  raw
    .writeHead(200, { 'content-type': 'text/event-stream', 'x-content-type-options': 'nosniff' })
    .flushHeaders()
  const keepingAlive = setInterval(() => raw.write(':\n\n'), KEEP_ALIVE_MS)
  try {
    for await (const event of events) {
      if (!isNew(event)) continue
      const hasRoom = raw.write(`id: ${event.height}.${event.index}\ndata: ${JSON.stringify(event)}\n\n`)
      if (!hasRoom) await once(raw, 'drain', { signal })
    }
    raw.end('event: end\ndata: {}\n\n')
  } catch (error) {
    raw.end(`event: error\ndata: ${JSON.stringify(refusalOf(error))}\n\n`)
  } finally {
    clearInterval(keepingAlive)
  }
}
