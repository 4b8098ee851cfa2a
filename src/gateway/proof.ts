import { createHmac } from 'node:crypto'
import type { App } from './routes/routes.ts'

/** Asked with a `CHALLENGE` header, it answers 204 with a `PROOF` header. */
export const PROOF_ROUTE = '/v1/proof'
export const CHALLENGE = 'holdfast-challenge'
export const PROOF = 'holdfast-proof'

type End = [address: string | undefined, port: number | undefined]

/** Shows that the server knows the token. It names both ends, and so is of no use on any other connection. */
export function proofOf(token: string, challenge: string, client: End, server: End): string {
  const ends = [client, server].flatMap(([address = '', port]) => [address.replace(/^::ffff:/, ''), port])
  return createHmac('sha256', token)
    .update(['holdfast-proof/1', ...ends, challenge].join(' '))
    .digest('hex')
}

export function addProofRoute(app: App, token: string): void {
  const summary = 'Answer a Holdfast-Challenge header, to show that this is the peer with the token'
  app.get(PROOF_ROUTE, { schema: { summary }, config: { open: true } }, ({ headers, socket }, reply) => {
    const client: End = [socket.remoteAddress, socket.remotePort]
    const server: End = [socket.localAddress, socket.localPort]
    return reply
      .code(204)
      .header(PROOF, proofOf(token, String(headers[CHALLENGE]), client, server))
      .send()
  })
}
