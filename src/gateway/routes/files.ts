import { unescape } from 'node:querystring'
import { z } from 'zod'
import type { ListedFile } from '../../files/listing.ts'
import { FOLDER_TYPE, type Member, packMembers } from '../../files/folders/packing.ts'
import { MAX_ENTRIES } from '../../files/folders/tree.ts'
import { formatLink, isSecret, parseLink } from '../../files/links.ts'
import { type Safety, safetyOf } from '../../files/safety.ts'
import { CLASS_NAMES, type FileStatus } from '../../files/storage-class.ts'
import { UPLOAD_MODES } from '../../upload/modes.ts'
import { declaredType } from '../content/headers.ts'
import { type Part, partsOf } from '../content/multipart.ts'
import { sendFile } from '../content/sending.ts'
import { type Dated, dated } from './dated.ts'
import {
  bodyOf,
  ById,
  BYTES,
  Flag,
  FORM,
  lengthOf,
  type Routes,
  signalOf,
  Whole,
  withRawBodies,
} from './routes.ts'
import { addTransferRoute } from './transfers.ts'

export type FileReport = Dated<FileStatus> & { safety: Safety; owned: boolean }

const Terms = z.strictObject({
  class: z.enum(CLASS_NAMES).optional(),
  epochs: Whole.optional().describe('How long to keep it, counting the current epoch; 30 by default'),
  encrypt: Flag.describe('The id then carries the key'),
})
const NamedTerms = Terms.extend({
  permanent: Flag,
  name: z.string().optional(),
  upload: z
    .enum(UPLOAD_MODES)
    .optional()
    .describe('Whether to send it once, through an upload relay; by default the line decides'),
})
const FolderQuery = NamedTerms.extend({
  escaped: Flag.describe('The paths are percent-encoded, since forms garble quotes and backslashes'),
})
const FileQuery = NamedTerms.extend({
  resumeKey: z
    .string()
    .optional()
    .describe('Lets an encrypted put resume; it must change whenever the content does'),
  contentType: z.string().optional().describe('By default, the Content-Type header'),
})
const Stored = z.object({
  id: z.string(),
  size: z.int(),
  endEpoch: z.int(),
  expiresAt: z.string(),
  expired: z.boolean(),
  expiresSoon: z.boolean(),
  warning: z.string().optional().describe('If the loss of one peer could make it unreadable'),
})
const InFolder = z.object({ path: z.string().optional().describe('A file in the folder') })
const Deletion = InFolder.extend({
  name: z.string().optional().describe('Which of its names, if it has several; by default the latest'),
  all: Flag.describe('All its names'),
})

/** Holdfast's own routes for files, in every class. */
export const fileRoutes: Routes = (app, { runtime }) => {
  const { files, ledger } = runtime
  const onProgressOf = addTransferRoute(app, runtime)

  withRawBodies(app, (scope) => {
    scope.put(
      '/v1/files',
      { schema: { summary: 'Store a file', querystring: FileQuery, takes: BYTES, gives: Stored } },
      async (request, reply) => {
        const { contentType = declaredType(request.raw.headers['content-type']), ...terms } = request.query
        const options = { ...terms, contentType, signal: signalOf(reply), onProgress: onProgressOf(request) }
        return dated(ledger, await files.put(bodyOf(request), options, lengthOf(request)))
      },
    )

    scope.put(
      '/v1/folders',
      {
        schema: {
          summary: 'Store a folder; each field is named by its path',
          querystring: FolderQuery,
          takes: FORM,
          gives: Stored,
        },
      },
      async ({ raw, query: { escaped, ...query } }, reply) => {
        const stream = packMembers(membersOf(partsOf(raw, MAX_ENTRIES), escaped))
        const options = { ...query, signal: signalOf(reply), onProgress: onProgressOf({ raw }) }
        return dated(ledger, await files.put(stream, { ...options, contentType: FOLDER_TYPE }))
      },
    )
  })

  app.get(
    '/v1/quote',
    {
      schema: {
        summary: 'Tell what storing so many bytes would cost',
        querystring: Terms.extend({ size: Whole }),
      },
    },
    ({ query: { size, ...terms } }) => dated(ledger, files.quote(size, terms)),
  )

  app.get('/v1/files', { schema: { summary: 'List the files that this peer has stored' } }, async () => {
    const listed: Dated<ListedFile>[] = []
    for await (const file of files.list()) listed.push(dated(ledger, file))
    return listed.sort((a, b) => a.name.localeCompare(b.name) || a.id.localeCompare(b.id))
  })

  app.get(
    '/v1/files/:id',
    {
      schema: {
        summary: "Ask a file's holders how many of its pieces they have",
        params: ById,
        querystring: InFolder,
      },
    },
    async ({ params, query }, reply): Promise<FileReport> => {
      const status = await files.status(addressOf(params, query), { signal: signalOf(reply) })
      return { ...dated(ledger, status), safety: safetyOf(status), owned: files.owns(params.id) }
    },
  )

  app.get(
    '/v1/files/:id/entries',
    {
      schema: {
        summary: 'List a folder',
        params: ById,
        querystring: z.strictObject({ path: z.string().optional(), recursive: Flag }),
      },
    },
    ({ params, query }, reply) => files.entries(params.id, { ...query, signal: signalOf(reply) }),
  )

  app.get(
    '/v1/files/:id/attributes',
    {
      config: { transfers: true },
      schema: { summary: "Give the name, type and size of a file's stream", params: ById },
    },
    async ({ params }, reply) => {
      const { size, attributes } = await files.openStream(parseLink(params.id), signalOf(reply))
      return { size, ...attributes }
    },
  )

  app.get(
    '/v1/files/:id/stream',
    {
      config: { transfers: true },
      schema: {
        summary: "Read a file's stream; that of a folder holds all its files and its index",
        params: ById,
        gives: BYTES,
      },
    },
    async ({ params }, reply) => {
      const link = parseLink(params.id)
      return sendFile(reply, await files.openStream(link, signalOf(reply)), {
        etag: formatLink(link),
        isSecret: isSecret(link),
        headers: { 'content-type': BYTES },
      })
    },
  )

  app.post(
    '/v1/files/:id/extend',
    {
      schema: {
        summary: 'Keep a file for so many epochs more',
        params: ById,
        querystring: InFolder,
        body: z.strictObject({ epochs: z.number() }),
      },
    },
    async ({ params, query, body }, reply) =>
      dated(ledger, await files.extend(addressOf(params, query), body.epochs, { signal: signalOf(reply) })),
  )

  app.delete(
    '/v1/files/:id',
    { schema: { summary: "End this peer's claim on a file", params: ById, querystring: Deletion } },
    async ({ params, query: { path, ...choice } }, reply) => {
      const remaining = await files.delete(addressOf(params, { path }), choice, { signal: signalOf(reply) })
      return { deleted: true, ...(remaining.length > 0 && { remaining }) }
    },
  )
}

function addressOf({ id }: { id: string }, { path }: { path?: string }): string {
  return path ? `${id}/${path}` : id
}

async function* membersOf(parts: AsyncIterable<Part>, escaped: boolean): AsyncGenerator<Member> {
  for await (const { field, contentType, bytes } of parts) {
    // A part that names no type is reported as plain text, and then the name is the better guide.
    yield {
      path: escaped ? unescape(field) : field,
      contentType: contentType === 'text/plain' ? '' : declaredType(contentType),
      bytes,
    }
  }
}
