import { randomBytes, timingSafeEqual } from 'node:crypto'
import { fastify, type FastifyInstance } from 'fastify'
import { utf8 } from '../base/bytes.ts'
import { HoldfastError, systemCode, toError } from '../base/errors.ts'
import { hash } from '../crypto/hash.ts'
import { peerOf } from '../peer/peer.ts'
import type { Runtime } from '../peer/runtime.ts'
import { type Endpoint, removeEndpoint, writeEndpoint } from './endpoint.ts'
import { asHoldfastError, errorBody } from './errors.ts'
import { ALL_ROUTES } from './routes/all.ts'

export interface GatewayOptions {
  /** 0 picks a free one. */
  port: number
}

export interface Gateway extends Endpoint {
  stop(): Promise<void>
}

const HOST = '127.0.0.1'
const MAX_ID_LENGTH = 1024

/** Serves a peer's HTTP API, and tells commands where through a file in its folder. */
export async function startGateway(runtime: Runtime, { port }: GatewayOptions): Promise<Gateway> {
  const token = randomBytes(32).toString('hex')
  const app = buildApp(runtime, token)
  const api = await app.listen({ host: HOST, port }).catch((cause: unknown) => {
    const reason = systemCode(cause) ?? toError(cause).message
    throw new HoldfastError(
      'UNAVAILABLE',
      `Cannot serve HTTP on port ${port} (${reason}); choose another with --api-port`,
      { cause },
    )
  })
  const endpoint = { api, token, pid: process.pid }
  await writeEndpoint(runtime.folder.path, endpoint)
  return {
    ...endpoint,
    async stop() {
      await removeEndpoint(runtime.folder.path)
      await app.close()
    },
  }
}

function buildApp(runtime: Runtime, token: string): FastifyInstance {
  const app = fastify({ forceCloseConnections: true, routerOptions: { maxParamLength: MAX_ID_LENGTH } })
  const expected = hash(utf8(`Bearer ${token}`))

  app.addHook('onRequest', async (request, reply) => {
    if (
      request.routeOptions.config.open ||
      timingSafeEqual(hash(utf8(request.headers.authorization ?? '')), expected)
    )
      return
    const error = new HoldfastError(
      'UNAUTHORIZED',
      "This route needs `Authorization: Bearer TOKEN`, with the token in the peer's api.json",
    )
    return reply
      .code(401)
      .header('www-authenticate', 'Bearer')
      .send(errorBody(error, [401, 'UNAUTHENTICATED']))
  })

  app.setErrorHandler((thrown, request, reply) => {
    const error = asHoldfastError(thrown)
    if (error.code === 'INTERNAL')
      runtime.log.error({ err: thrown }, `${request.method} ${request.routeOptions.url ?? ''} failed`)
    const body = errorBody(error)
    return reply.code(body.error.code).send(body)
  })

  const served = { runtime, peer: peerOf(runtime) }
  for (const addRoutes of ALL_ROUTES) addRoutes(app, served)
  return app
}
