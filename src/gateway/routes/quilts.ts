import type { FastifyReply } from 'fastify'
import { z } from 'zod'
import { cleanPasted } from '../../base/pasted.ts'
import type { FileId } from '../../files/ids.ts'
import { parseQuiltId, patchIdOf, Quilt, quiltOfPatch } from '../../files/quilts/quilt.ts'
import type { Patch } from '../../files/quilts/sewing.ts'
import { echoedType, headersOf, isHeaderText, percentEncoded } from '../content/headers.ts'
import { sendFile } from '../content/sending.ts'
import { Refusal } from '../errors.ts'
import { openToReaders } from '../walrus/admission.ts'
import { ById, BYTES, type Routes, signalOf } from './routes.ts'

/** The tags that Walrus turns into headers. */
const HEADER_TAGS = /^(content-(type|disposition|encoding|language|location)|authorization|link)$/i

const PatchList = z.array(
  z.object({ identifier: z.string(), patch_id: z.string(), tags: z.record(z.string(), z.string()) }),
)

/** The aggregator's routes for quilts. */
export const quiltRoutes: Routes = (app, { runtime: { files, ledger } }) => {
  const reading = openToReaders()

  async function open(stored: FileId, signal: AbortSignal): Promise<Quilt> {
    return Quilt.open(await files.blobs.open(stored, signal), ledger.genesis.shards, signal)
  }

  async function sendPatch(
    reply: FastifyReply,
    id: FileId,
    isWanted: (patch: Patch) => boolean,
  ): Promise<FastifyReply> {
    const signal = signalOf(reply)
    const quilt = await open(id, signal)
    const patch = quilt.patches.find(isWanted)
    if (patch === undefined)
      throw new Refusal('NOT_FOUND', 'The quilt has no such patch', [
        404,
        'NOT_FOUND',
        'QUILT_PATCH_NOT_FOUND',
      ])
    const { identifier } = patch
    const tags = Object.entries(patch.tags).filter(
      ([name, value]) => HEADER_TAGS.test(name) && isHeaderText(value),
    )
    const tagged = Object.fromEntries(tags.map(([name, value]) => [name.toLowerCase(), value]))
    const echoed = echoedType(reply.request)
    const guessed = headersOf({ name: identifier, contentType: '' })
    return sendFile(reply, await quilt.contentOf(patch, signal), {
      etag: id.text,
      headers: {
        ...tagged,
        ...echoed,
        'content-type': echoed['content-type'] ?? tagged['content-type'] ?? guessed['content-type'],
        'x-quilt-patch-identifier': isHeaderText(identifier) ? identifier : percentEncoded(identifier),
      },
    })
  }

  app.get(
    '/v1/blobs/by-quilt-patch-id/:id',
    {
      ...reading,
      schema: { summary: 'Read one file of a quilt, by its patch id', params: ById, gives: BYTES },
    },
    async ({ params }, reply) => {
      const id = quiltOfPatch(params.id)
      return sendPatch(reply, id, (patch) => patchIdOf(id, patch) === cleanPasted(params.id))
    },
  )

  app.get(
    '/v1/blobs/by-quilt-id/:id/:identifier',
    {
      ...reading,
      schema: {
        summary: 'Read one file of a quilt, by its identifier',
        params: ById.extend({ identifier: z.string() }),
        gives: BYTES,
      },
    },
    async ({ params }, reply) =>
      sendPatch(reply, parseQuiltId(params.id), ({ identifier }) => identifier === params.identifier),
  )

  app.get(
    '/v1/quilts/:id/patches',
    { ...reading, schema: { summary: "List a quilt's files", params: ById, gives: PatchList } },
    async ({ params }, reply) => {
      const id = parseQuiltId(params.id)
      const { patches } = await open(id, signalOf(reply))
      return patches.map((patch) => ({
        identifier: patch.identifier,
        patch_id: patchIdOf(id, patch),
        tags: patch.tags,
      }))
    },
  )
}
