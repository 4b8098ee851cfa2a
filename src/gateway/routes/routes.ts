import type { IncomingMessage, Server, ServerResponse } from 'node:http'
import type { FastifyBaseLogger, FastifyInstance, FastifyReply, FastifyTypeProvider } from 'fastify'
import { z } from 'zod'
import { HoldfastError } from '../../base/errors.ts'
import type { Repair } from '../../ledger/service.ts'
import type { Peer } from '../../peer/peer.ts'
import type { Runtime } from '../../peer/runtime.ts'
import { EXPECTED_LENGTH } from '../endpoint.ts'

declare module 'fastify' {
  interface FastifyContextConfig {
    /** Anyone who can reach the gateway may use the route. All others need the token. */
    open?: boolean
    /** It is one of Walrus's routes, so pages of any origin may call it. */
    walrus?: boolean
    /** It reads or writes files by itself, so an outage must pause it as it does a put or a get. */
    transfers?: boolean
  }

  /** `params`, `querystring` and `body` are zod schemas. They check and type the request, and feed OpenAPI. */
  interface FastifySchema {
    /** Without one, the route is left out of the reference. */
    summary?: string
    /** The media type of a body that is streamed. */
    takes?: string
    /** The schema of a JSON answer, or the media type of any other. */
    gives?: z.ZodType | string
  }
}

export interface ZodTypes extends FastifyTypeProvider {
  readonly validator: this['schema'] extends z.ZodType ? z.output<this['schema']> : unknown
}

export type App = FastifyInstance<Server, IncomingMessage, ServerResponse, FastifyBaseLogger, ZodTypes>

export interface Served {
  peer: Peer
  runtime: Runtime
  /** Whether Walrus's publisher routes work without the token. */
  openPublisher: boolean
}

/** Adds one group of routes. */
export type Routes = (app: App, served: Served) => void

export const BYTES = 'application/octet-stream'
export const FORM = 'multipart/form-data'

export const ById = z.object({ id: z.string() })
/** In a query. */
export const Whole = z
  .string()
  .regex(/^\d{1,15}$/, 'expected a whole number')
  .transform(Number)
export const Flag = z
  .enum(['true', 'false'])
  .default('false')
  .transform((text) => text === 'true')

const signals = new WeakMap<object, AbortSignal>()

/** Fires when the client goes away. */
export function signalOf(reply: Pick<FastifyReply, 'raw'>): AbortSignal {
  const known = signals.get(reply.raw)
  if (known !== undefined) return known
  const controller = new AbortController()
  if (reply.raw.destroyed) controller.abort()
  else reply.raw.once('close', () => controller.abort())
  signals.set(reply.raw, controller.signal)
  return controller.signal
}

/** Tells of each repair for as long as the gateway runs. */
export function onRepair(app: App, { repairs }: Runtime, listener: (repair: Repair) => void): void {
  const stopListening = repairs.listen(listener)
  app.addHook('onClose', (_app, done) => {
    stopListening()
    done()
  })
}

/** Routes added in `define` get their body as a stream from `bodyOf`, whatever its type and size. */
export function withRawBodies(app: App, define: (scope: App) => void): void {
  void app.register((scope, _options, done) => {
    // Fastify would refuse a malformed type, such as `binary`. `raw.headers` keeps what was sent.
    scope.addHook('onRequest', (request, _reply, next) => {
      request.headers = { 'content-type': BYTES }
      next()
    })
    scope.removeAllContentTypeParsers()
    scope.addContentTypeParser('*', (_request, _body, parsed) => parsed(null))
    define(scope.withTypeProvider<ZodTypes>())
    done()
  })
}

/** The length that an upload announces. A command sends a file in chunks, since it may change while it is read. */
export function lengthOf({ raw: { headers } }: { raw: IncomingMessage }): number | undefined {
  return Whole.safeParse(headers['content-length'] ?? headers[EXPECTED_LENGTH]).data
}

/** After a failure the rest is thrown away, since many clients read the reason only once they have sent all. */
export async function* bodyOf({ raw }: { raw: IncomingMessage }): AsyncGenerator<Uint8Array> {
  try {
    yield* raw.iterator({ destroyOnReturn: false })
  } catch (cause) {
    throw new HoldfastError('ABORTED', 'The upload broke off', { cause })
  } finally {
    raw.on('data', () => undefined)
  }
}
