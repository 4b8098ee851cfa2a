import { z } from 'zod'
import { checked } from '../../base/options.ts'
import { type Routes, signalOf } from './routes.ts'

const Amount = z.strictObject({ amount: z.number() })
const Transfer = Amount.extend({ to: z.string() })

export const operatorRoutes: Routes = (app, { peer, runtime }) => {
  app.get('/status', { config: { open: true } }, () => 'OK')

  app.get('/v1/peer', () => peer.info())

  app.get('/v1/peer/invite', () => ({ invite: peer.invite }))

  app.post('/v1/peer/scrub', (_request, reply) => runtime.settle(signalOf(reply)))

  for (const action of ['stake', 'unstake'] as const) {
    app.post(`/v1/peer/${action}`, async (request, reply) => {
      await peer[action](checked(Amount, request.body, 'field').amount, { signal: signalOf(reply) })
      return peer.info().credits
    })
  }

  app.post('/v1/peer/transfer', async (request, reply) => {
    const { to, amount } = checked(Transfer, request.body, 'field')
    await peer.transfer(to, amount, { signal: signalOf(reply) })
    return peer.info().credits
  })
}
