import { z } from 'zod'
import { type Routes, signalOf } from './routes.ts'

const Amount = z.strictObject({ amount: z.number().describe('In credits') })
const Transfer = Amount.extend({ to: z.string().describe('A peer id') })

export const operatorRoutes: Routes = (app, { peer, runtime }) => {
  app.get(
    '/status',
    { schema: { summary: 'Say OK', gives: 'text/plain' }, config: { open: true, walrus: true } },
    () => 'OK',
  )

  app.get('/v1/peer', { schema: { summary: 'Describe this peer and its network' } }, () => peer.info())

  app.get(
    '/v1/peer/invite',
    { schema: { summary: 'Get an invite to this network', gives: z.object({ invite: z.string() }) } },
    () => ({ invite: peer.invite }),
  )

  app.post(
    '/v1/peer/scrub',
    { schema: { summary: 'Check and repair everything that this peer holds' } },
    (_request, reply) => runtime.settle(signalOf(reply)),
  )

  for (const [action, summary] of [
    ['stake', 'Stake credits'],
    ['unstake', 'Take stake back'],
  ] as const) {
    app.post(`/v1/peer/${action}`, { schema: { summary, body: Amount } }, async ({ body }, reply) => {
      await peer[action](body.amount, { signal: signalOf(reply) })
      return peer.info().credits
    })
  }

  app.post(
    '/v1/peer/transfer',
    { schema: { summary: 'Send credits to another peer', body: Transfer } },
    async ({ body }, reply) => {
      await peer.transfer(body.to, body.amount, { signal: signalOf(reply) })
      return peer.info().credits
    },
  )
}
