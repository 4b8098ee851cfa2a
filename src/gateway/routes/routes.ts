import type { IncomingMessage, Server, ServerResponse } from 'node:http'
import type { FastifyBaseLogger, FastifyInstance, FastifyReply, FastifyTypeProvider } from 'fastify'
import type { z } from 'zod'
import type { Peer } from '../../peer/peer.ts'
import type { Runtime } from '../../peer/runtime.ts'

declare module 'fastify' {
  interface FastifyContextConfig {
    /** Anyone who can reach the gateway may use the route. All others need the token. */
    open?: boolean
    /** It is one of Walrus's routes, so pages of any origin may call it. */
    walrus?: boolean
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

/** Fires when the client goes away. */
export function signalOf(reply: Pick<FastifyReply, 'raw'>): AbortSignal {
  const controller = new AbortController()
  reply.raw.once('close', () => controller.abort())
  return controller.signal
}

/** Routes added in `define` get their body as a stream from `bodyOf`, whatever its type and size. */
export function withRawBodies(app: App, define: (scope: App) => void): void {
  void app.register((scope, _options, done) => {
    scope.removeAllContentTypeParsers()
    scope.addContentTypeParser('*', (_request, _body, parsed) => parsed(null))
    define(scope.withTypeProvider<ZodTypes>())
    done()
  })
}

/** The stream stays open after a failure, or the client would never read the reason. */
export function bodyOf({ raw }: { raw: IncomingMessage }): AsyncIterable<Uint8Array> {
  return raw.iterator({ destroyOnReturn: false })
}
