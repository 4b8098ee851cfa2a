import { randomBytes } from 'node:crypto'
import { fastify } from 'fastify'
import type { z } from 'zod'
import { hasCode, HoldfastError, systemCode, toError } from '../base/errors.ts'
import { checked } from '../base/options.ts'
import { sleep } from '../base/signals.ts'
import { Tasks } from '../base/tasks.ts'
import { Transfer } from '../files/transfer.ts'
import { peerOf } from '../peer/peer.ts'
import type { Runtime } from '../peer/runtime.ts'
import { explainDiskError } from '../store/disk.ts'
import { type Endpoint, removeEndpoint, retireEndpoint, TRANSFER, writeEndpoint } from './endpoint.ts'
import { asHoldfastError, errorBody, isPlainInWalrus, Refusal } from './errors.ts'
import { guard } from './guard.ts'
import { addProofRoute } from './proof.ts'
import { ALL_ROUTES } from './routes/all.ts'
import { type App, signalOf, type ZodTypes } from './routes/routes.ts'

export interface GatewayOptions {
  /** 0 picks a free one. */
  port: number
  /** Loopback by default. */
  host?: string
  /** Host names that clients may use, besides `localhost` and addresses. */
  names?: readonly string[]
  /** Frees Walrus's publisher routes from the token. */
  openPublisher?: boolean
}

export interface Gateway extends Endpoint {
  stop(): Promise<void>
}

const MAX_PARAMETER_LENGTH = 4096
const MAX_CONNECTIONS = 1024
const BODY_DEADLINE_MS = 30_000
const FULL_DISK_RETRY_MS = 1000

/** Serves a peer's HTTP API, and tells commands where through a file in its folder. */
export async function startGateway(runtime: Runtime, options: GatewayOptions): Promise<Gateway> {
  const { port, host = '127.0.0.1' } = options
  const token = randomBytes(32).toString('hex')
  const app = buildApp(runtime, token, options)
  const api = await app.listen({ host, port }).catch((cause: unknown) => {
    const reason = systemCode(cause)
    if (reason?.startsWith('FST_') !== false) throw toError(cause)
    throw new HoldfastError(
      'UNAVAILABLE',
      `Cannot serve HTTP on ${host} port ${port} (${reason}); choose another with --api-port or --api-host`,
      { cause },
    )
  })
  const endpoint = { api, token, pid: process.pid }
  const tasks = new Tasks(runtime.log)
  const stop = async (): Promise<void> => {
    await tasks.stop()
    const withdraw = runtime.database.hasRoom() ? removeEndpoint : retireEndpoint
    await withdraw(runtime.folder.path).finally(() => app.close())
  }
  await publish(runtime, endpoint, tasks).catch(async (error: unknown) => {
    await stop()
    throw error
  })
  return { ...endpoint, stop }
}

/** On a disk with no room even for this file, HTTP is served all the same, and commands work once there is some. */
async function publish({ folder, log }: Runtime, endpoint: Endpoint, tasks: Tasks): Promise<void> {
  const fits = (): Promise<boolean> =>
    writeEndpoint(folder.path, endpoint).then(
      () => true,
      (error: unknown) => {
        if (!hasCode(explainDiskError(error), 'NO_SPACE')) throw error
        return false
      },
    )
  if (await fits()) return
  await Promise.all([removeEndpoint(folder.path), folder.freeSomeRoom()])
  if (await fits()) return
  log.warn('the disk has no room for api.json, so commands cannot reach this peer yet')
  tasks.spawn('writing api.json', async (signal) => {
    while (!(await fits())) await sleep(FULL_DISK_RETRY_MS, signal)
  })
}

function buildApp(runtime: Runtime, token: string, options: GatewayOptions): App {
  const { names = [], openPublisher = false } = options
  const app = fastify({
    forceCloseConnections: true,
    // A slow or paused transfer may take any time.
    requestTimeout: 0,
    exposeHeadRoutes: false,
    routerOptions: { maxParamLength: MAX_PARAMETER_LENGTH },
  }).withTypeProvider<ZodTypes>()
  app.server.maxConnections = MAX_CONNECTIONS
  guard(app, token, names)
  // An upload may take any time, but a body that is read whole must not hold its connection for long.
  app.addHook('onRequest', ({ raw, routeOptions }, reply, done) => {
    if (routeOptions.schema?.takes === undefined) {
      const timer = setTimeout(() => raw.complete || raw.destroy(), BODY_DEADLINE_MS)
      reply.raw.once('close', () => clearTimeout(timer))
    }
    done()
  })
  app.addHook('onRequest', async ({ headers, routeOptions }, reply) => {
    // The requests of a transfer that is being followed are held by its stream of progress.
    if (routeOptions.config.transfers && headers[TRANSFER] === undefined)
      await Transfer.begin(runtime.network.line, [signalOf(reply)])
  })
  // Fastify's own HEAD routes would read the whole file, and throw it away.
  app.addHook('onRoute', (route) => {
    if (route.method === 'GET') route.method = ['GET', 'HEAD']
  })

  app.setValidatorCompiler<z.ZodType>(({ schema, httpPart }) => (input: unknown) => {
    try {
      return { value: checked(schema, input, httpPart === 'body' ? 'field' : 'parameter') }
    } catch (error) {
      return { error: toError(error) }
    }
  })
  app.setNotFoundHandler(() => {
    throw new Refusal('NOT_FOUND', 'There is no such route; see /openapi.json', [404, 'NOT_FOUND'])
  })
  app.setErrorHandler((thrown, request, reply) => {
    const error = asHoldfastError(thrown)
    if (error.code === 'INTERNAL')
      runtime.log.error({ err: thrown }, `${request.method} ${request.routeOptions.url ?? ''} failed`)
    const { walrus = false } = request.routeOptions.config
    const body = errorBody(error, walrus)
    return reply.code(body.error.code).send(walrus && isPlainInWalrus(error) ? error.message : body)
  })

  const served = { runtime, peer: peerOf(runtime), openPublisher }
  for (const addRoutes of ALL_ROUTES) addRoutes(app, served)
  addProofRoute(app, token)
  return app
}
