import { z } from 'zod'
import { toHex } from '../../base/bytes.ts'
import { ensure } from '../../base/errors.ts'
import { accounts } from '../../ledger/rules/accounts.ts'
import type { State } from '../../ledger/state.ts'
import { parsePeerId } from '../../net/peer-ids.ts'
import { diagnose } from '../../peer/diagnosis.ts'
import { type Routes, signalOf } from './routes.ts'

const Amount = z.strictObject({ amount: z.number().describe('In credits') })
const Transfer = Amount.extend({
  to: z.string().describe('A peer id'),
  knownOnly: z.boolean().optional().describe('Refuse an account that the ledger has never seen'),
})
const Capacity = z.strictObject({ bytes: z.int().min(0).nullable().describe('null lifts the limit') })

export const operatorRoutes: Routes = (app, { peer, runtime }) => {
  app.get(
    '/status',
    { schema: { summary: 'Say OK', gives: 'text/plain' }, config: { open: true, walrus: true } },
    () => 'OK',
  )

  app.get('/v1/peer', { schema: { summary: 'Describe this peer and its network' } }, async () => {
    await runtime.pieces.quota.measure()
    return peer.info()
  })

  app.get(
    '/v1/peer/doctor',
    { schema: { summary: "Check this peer's health, and give advice" } },
    (_request, reply) => diagnose(runtime, signalOf(reply)),
  )

  const { handover } = runtime
  app.get(
    '/v1/peer/handover',
    { schema: { summary: 'Say what this peer has yet to hand over' } },
    () => handover.status,
  )

  for (const [method, action, summary] of [
    ['post', 'leave', 'Begin to leave the network'],
    ['delete', 'stay', 'Stay in the network after all'],
  ] as const) {
    app[method]('/v1/peer/leave', { schema: { summary } }, async (_request, reply) => {
      await handover[action](signalOf(reply))
      return handover.status
    })
  }

  app.put(
    '/v1/peer/capacity',
    { schema: { summary: 'Change the capacity', body: Capacity } },
    async ({ body }) => {
      await handover.setCapacity(body.bytes ?? Infinity)
      return handover.status
    },
  )

  app.get(
    '/v1/peer/invite',
    { schema: { summary: 'Get an invite to this network', gives: z.object({ invite: z.string() }) } },
    () => ({ invite: peer.invite }),
  )

  app.post(
    '/v1/peer/scrub',
    { schema: { summary: 'Check and repair everything that this peer holds' } },
    async (_request, reply) => {
      const settling = await runtime.settle(signalOf(reply))
      const warnings = runtime.keepers.flatMap((keeper) => keeper.warnings ?? [])
      return { ...settling, ...(warnings.length > 0 && { warnings }) }
    },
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
      const signal = signalOf(reply)
      if (body.knownOnly) {
        const key = parsePeerId(body.to)
        await runtime.ledger.lookUp((state) => ensureKnown(state, key), signal)
      }
      await peer.transfer(body.to, body.amount, { signal })
      return peer.info().credits
    },
  )
}

function ensureKnown(state: State, key: Uint8Array): void {
  ensure(
    accounts.get(state, toHex(key)) !== undefined,
    'NOT_FOUND',
    'The ledger has never seen this peer, and a transfer cannot be undone. Check the id; if it is right, as for a newcomer, insist with `holdfast transfer --force`',
  )
}
