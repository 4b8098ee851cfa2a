// A peer that was killed leaves its api.json behind, and anything may listen on its port by now.
import { randomBytes } from 'node:crypto'
import { once } from 'node:events'
import { type IncomingMessage, request } from 'node:http'
import { connect, type Socket } from 'node:net'
import { urlToHttpOptions } from 'node:url'
import { ensure, HoldfastError } from '../base/errors.ts'
import { isRunning } from '../base/processes.ts'
import { abortable, scoped } from '../base/signals.ts'
import type { Endpoint } from '../gateway/endpoint.ts'
import { CHALLENGE, PROOF, PROOF_ROUTE, proofOf } from '../gateway/proof.ts'
import { leadsToHolder } from './socket-owner.ts'

/** A peer whose pid is not seen here may still run, in a container. */
const PATIENCE_MS = { running: 30_000, unseen: 5000 }

/** Resolves to a connection on which the peer of `dir` has shown itself. Only a challenge has been sent on it. */
export async function connectToPeer(dir: string, endpoint: Endpoint, signal: AbortSignal): Promise<Socket> {
  const { api, token, pid, version } = endpoint
  const { hostname, port } = urlToHttpOptions(new URL(api))
  const socket = connect({ host: hostname ?? undefined, port: Number(port ?? 80), noDelay: true })
  // Between two requests nobody else listens. The next one finds the socket closed.
  socket.on('error', () => undefined)
  try {
    const challenge = randomBytes(32).toString('hex')
    const ms = PATIENCE_MS[isRunning(String(pid)) ? 'running' : 'unseen']
    const { statusCode, headers } = await scoped(
      [signal],
      (limited) => abortable(sendChallenge(socket, api, challenge), limited),
      { ms, while: `waiting for ${api}` },
    )
    const { localAddress, localPort, remoteAddress, remotePort } = socket
    if (headers[PROOF] === proofOf(token, challenge, [localAddress, localPort], [remoteAddress, remotePort]))
      return socket
    const mayBeOld = version === undefined && statusCode === 404
    ensure(mayBeOld, 'UNAUTHORIZED', `what answers at ${api} is another program, and was sent nothing`)
    if (await leadsToHolder(socket, pid, dir)) return socket
    throw new HoldfastError(
      'UNAUTHORIZED',
      `what answers at ${api} cannot prove that it is this folder's, and was sent nothing. If it is release 0.1.0, restart it with this release`,
    )
  } catch (error) {
    socket.destroy()
    throw error
  }
}

async function sendChallenge(socket: Socket, api: string, challenge: string): Promise<IncomingMessage> {
  const outgoing = request(new URL(PROOF_ROUTE, api), {
    createConnection: () => socket,
    headers: { [CHALLENGE]: challenge, connection: 'keep-alive' },
  }).end()
  const [response] = (await once(outgoing, 'response')) as [IncomingMessage]
  response.resume()
  await once(outgoing, 'close')
  return response
}
