import type { FastifyInstance, FastifyReply } from 'fastify'
import type { Peer } from '../../peer/peer.ts'
import type { Runtime } from '../../peer/runtime.ts'

declare module 'fastify' {
  interface FastifyContextConfig {
    /** Anyone who can reach the gateway may use the route. All others need the token. */
    open?: boolean
  }
}

export interface Served {
  peer: Peer
  runtime: Runtime
}

/** Adds one group of routes. */
export type Routes = (app: FastifyInstance, served: Served) => void

/** Fires when the client goes away. */
export function signalOf(reply: FastifyReply): AbortSignal {
  const controller = new AbortController()
  reply.raw.once('close', () => controller.abort())
  return controller.signal
}

/** Routes added in `define` get their body as a stream from `request.raw`, whatever its type and size. */
export function withRawBodies(app: FastifyInstance, define: (scope: FastifyInstance) => void): void {
  void app.register((scope, _options, done) => {
    scope.removeAllContentTypeParsers()
    scope.addContentTypeParser('*', (_request, _body, parsed) => parsed(null))
    define(scope)
    done()
  })
}
