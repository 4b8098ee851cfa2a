import type { FastifyReply } from 'fastify'
import { z } from 'zod'
import { toBase64Url, utf8 } from '../../base/bytes.ts'
import { ensure, hasCode } from '../../base/errors.ts'
import { labelOf } from '../../blobs/ledger/references.ts'
import { hash } from '../../crypto/hash.ts'
import { fileOf } from '../../files/folders/folder.ts'
import { formatLink, isSecret, parseLink } from '../../files/links.ts'
import { joined, partOf } from '../../files/ranges.ts'
import type { OpenFile } from '../../files/storage-class.ts'
import type { Runtime } from '../../peer/runtime.ts'
import { echoedType, headersOf } from '../content/headers.ts'
import { sendFile } from '../content/sending.ts'
import { sendAddress } from '../content/sites.ts'
import { Refusal } from '../errors.ts'
import { openToReaders } from '../walrus/admission.ts'
import { ObjectId } from '../walrus/storing.ts'
import { ById, BYTES, Flag, type Routes, signalOf, Whole } from './routes.ts'

const MAX_CONCATENATED = 256

const Checks = z.strictObject({
  strict_consistency_check: Flag.describe('Every read is checked strictly'),
  skip_consistency_check: Flag.describe('Accepted, but the check is never skipped'),
})
type Checks = z.output<typeof Checks>

const Concatenation = z.object({
  ids: z.array(z.string()),
  strict_consistency_check: z.boolean().nullish(),
  skip_consistency_check: z.boolean().nullish(),
})

/** Walrus's aggregator, for the ids of every class. */
export const aggregatorRoutes: Routes = (app, { runtime }) => {
  const { files } = runtime
  const reading = openToReaders()

  for (const [url, summary, headers] of [
    ['/v1/blobs/:id', 'Read a blob, or any other file', {}],
    ['/v1alpha/blobs/:id/stream', 'The same; every read is streamed', { 'x-walrus-streaming': 'true' }],
  ] as const) {
    app.get(
      url,
      { ...reading, schema: { summary, params: ById, querystring: Checks, gives: BYTES } },
      (request, reply) => {
        ensureOneCheck(request.query)
        return sendAddress(reply, files, request.params, { ...echoedType(request), ...headers })
      },
    )
  }

  app.get(
    '/v1/blobs/:id/*',
    {
      ...reading,
      schema: {
        summary: 'Read from a folder, served as a site',
        params: ById.extend({ '*': z.string() }),
        gives: BYTES,
      },
    },
    ({ params }, reply) => sendAddress(reply, files, { id: params.id, path: params['*'] }),
  )

  app.get(
    '/v1/blobs/by-object-id/:objectId',
    {
      ...reading,
      schema: {
        summary: 'Read the blob of an object, with its attributes',
        params: z.object({ objectId: ObjectId }),
        querystring: Checks,
        gives: BYTES,
      },
    },
    async (request, reply) => {
      ensureOneCheck(request.query)
      const object = await findObject(runtime, request.params.objectId, signalOf(reply))
      const type = echoedType(request)['content-type'] ?? headersOf(object)['content-type']
      return sendAddress(reply, files, { id: object.file }, { 'content-type': type })
    },
  )

  app.get(
    '/v1/blobs/:id/byte-range',
    {
      ...reading,
      schema: {
        summary: 'Read part of a blob',
        params: ById,
        querystring: z.object({ start: Whole, length: Whole }),
        gives: BYTES,
      },
      // A folder may hold a file of this name.
      attachValidation: true,
    },
    async (request, reply) => {
      const link = parseLink(request.params.id)
      if (link.isFolder) return sendAddress(reply, files, { ...request.params, path: 'byte-range' })
      if (request.validationError) throw request.validationError
      const { start, length } = request.query
      const file = await files.openStream(link, signalOf(reply))
      if (length === 0 || start + length > file.size) {
        const message = `The range must hold at least one byte, and lie within the blob's ${file.size}`
        throw new Refusal('INVALID_INPUT', message, [400, 'INVALID_ARGUMENT', 'INVALID_BYTE_RANGE'])
      }
      return sendFile(
        reply,
        { ...partOf(file, { start, end: start + length }), attributes: undefined },
        {
          etag: `${formatLink(link)}-${start}-${length}`,
          headers: echoedType(request),
          isSecret: isSecret(link),
        },
      )
    },
  )

  const summary = 'Read blobs or objects end to end'
  app.get(
    '/v1alpha/blobs/concat',
    {
      ...reading,
      schema: {
        summary,
        querystring: Checks.extend({ ids: z.string().describe('With commas between them') }),
        gives: BYTES,
      },
    },
    ({ query }, reply) => sendConcatenated(reply, runtime, query.ids.split(','), query),
  )
  app.post(
    '/v1alpha/blobs/concat',
    {
      ...reading,
      schema: { summary, body: Concatenation, querystring: Checks, gives: BYTES },
    },
    ({ query, body }, reply) =>
      sendConcatenated(reply, runtime, body.ids, {
        strict_consistency_check: body.strict_consistency_check ?? query.strict_consistency_check,
        skip_consistency_check: body.skip_consistency_check ?? query.skip_consistency_check,
      }),
  )
}

function ensureOneCheck(checks: Checks): void {
  if (!checks.strict_consistency_check || !checks.skip_consistency_check) return
  const message = 'Give strict_consistency_check or skip_consistency_check, not both'
  throw new Refusal('INVALID_INPUT', message, [400, 'INVALID_ARGUMENT', 'INVALID_CONSISTENCY_CHECK'])
}

function findObject(
  { ledger }: Runtime,
  id: string,
  signal: AbortSignal,
): Promise<NonNullable<ReturnType<typeof labelOf>>> {
  return ledger.lookUp((state) => {
    const object = labelOf(state, `0x${id.slice(2).toLowerCase().padStart(64, '0')}`)
    ensure(object !== undefined, 'NOT_FOUND', `There is no object ${id}; it may have expired or been deleted`)
    return object
  }, signal)
}

async function sendConcatenated(
  reply: FastifyReply,
  runtime: Runtime,
  ids: string[],
  checks: Checks,
): Promise<FastifyReply> {
  ensureOneCheck(checks)
  ensure(
    ids.length > 0 && ids.length <= MAX_CONCATENATED,
    'INVALID_INPUT',
    `Give 1 to ${MAX_CONCATENATED} ids`,
  )
  const signal = signalOf(reply)
  const parts = []
  let isAnySecret = false
  for (const given of ids) {
    // A blob id may start with 0x too, but is shorter.
    const isObject = /^0x[\da-f]{64}$/i.test(given)
    try {
      const id = isObject ? (await findObject(runtime, given, signal)).file : given
      isAnySecret ||= isSecret(parseLink(id))
      const open = async (): Promise<OpenFile> => fileOf(await runtime.files.open(id, { signal }))
      parts.push(openedOnRead((await open()).size, open))
    } catch (error) {
      if (hasCode(error, 'INVALID_ID'))
        throw new Refusal(error.code, error.message, [400, 'INVALID_ARGUMENT', 'INVALID_ID_FORMAT'])
      if (!isObject || !hasCode(error, 'NOT_FOUND')) throw error
      throw new Refusal(error.code, error.message, [404, 'NOT_FOUND', 'OBJECT_ID_RESOLUTION_FAILED'])
    }
  }
  return sendFile(reply, joined(parts), {
    etag: toBase64Url(hash(utf8(ids.join()))),
    headers: echoedType(reply.request),
    isSecret: isAnySecret,
  })
}

/** An open file remembers its latest segment, and hundreds of those would be too much to keep. */
function openedOnRead(size: number, open: () => Promise<OpenFile>): OpenFile {
  return {
    size,
    async *read(range, signal) {
      yield* (await open()).read(range, signal)
    },
  }
}
