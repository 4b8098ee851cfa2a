import { timingSafeEqual } from 'node:crypto'
import { isIP } from 'node:net'
import type { FastifyRequest } from 'fastify'
import { utf8 } from '../base/bytes.ts'
import { ensure } from '../base/errors.ts'
import { cleanPasted } from '../base/pasted.ts'
import { hash } from '../crypto/hash.ts'
import { Refusal } from './errors.ts'
import type { App } from './routes/routes.ts'

const ANY_ORIGIN = { 'access-control-allow-origin': '*', 'access-control-expose-headers': '*' }
const PREFLIGHT = {
  'access-control-allow-methods': '*',
  'access-control-allow-headers': '*, authorization',
  'access-control-max-age': '86400',
}

/**
 * Decides who may ask. No cookie stands in for the token, so a browser never adds it for another page;
 * only Walrus's routes answer other origins; and a host name that was pointed at this address is refused.
 */
export function guard(app: App, token: string, names: readonly string[]): void {
  const expected = hash(utf8(token))
  const hasToken = ({ headers }: FastifyRequest): boolean => {
    const given = /^bearer (.*)$/i.exec(headers.authorization ?? '')?.[1] ?? ''
    // Headers arrive as Latin-1, and a pasted byte-order mark is UTF-8.
    return timingSafeEqual(hash(utf8(cleanPasted(Buffer.from(given, 'latin1').toString()))), expected)
  }
  const known = new Set(['', 'localhost', ...names.map((name) => name.toLowerCase())])
  const shared = new Set<string>()

  app.addHook('onRequest', async (request, reply) => {
    const { open = false, walrus = false } = request.routeOptions.config
    reply.header('x-content-type-options', 'nosniff')
    const host = request.hostname.toLowerCase().replace(/^\[|\]$/g, '')
    ensure(
      known.has(host) || isIP(host) !== 0,
      'UNAUTHORIZED',
      'This peer does not go by that host name; use its address, or start it with --api-name',
    )
    const { origin } = request.headers
    if (walrus) reply.headers(ANY_ORIGIN)
    else {
      const isOwn = origin === undefined || origin.replace(/^https?:\/\//, '') === request.host
      ensure(isOwn, 'UNAUTHORIZED', 'Pages of other origins cannot use this route')
    }
    if (open || request.is404 || hasToken(request)) return
    reply.header('www-authenticate', 'Bearer')
    throw new Refusal(
      'UNAUTHORIZED',
      "This route needs `Authorization: Bearer TOKEN`, with the token in the peer's api.json",
      [401, 'UNAUTHENTICATED'],
    )
  })

  app.addHook('onRoute', ({ url, config }) => {
    if (!config?.walrus || shared.has(url)) return
    shared.add(url)
    app.options(url, { config: { open: true, walrus: true } }, (_request, reply) =>
      reply.code(204).headers(PREFLIGHT).send(),
    )
  })
}
