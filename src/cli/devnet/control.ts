import { randomBytes } from 'node:crypto'
import { join } from 'node:path'
import { fastify } from 'fastify'
import { z } from 'zod'
import type { Limiter } from '../../base/limiter.ts'
import { checked } from '../../base/options.ts'
import { Damage } from '../../devnet/damage.ts'
import { MISBEHAVIOURS } from '../../devnet/faults/fault.ts'
import type { Fleet } from '../../devnet/fleet.ts'
import { LineSpec } from '../../devnet/line/spec.ts'
import { NewPeer } from '../../devnet/options.ts'
import { removeEndpoint, writeEndpoint } from '../../gateway/endpoint.ts'
import { asHoldfastError, errorBody } from '../../gateway/errors.ts'
import { guard } from '../../gateway/guard.ts'
import { addProofRoute } from '../../gateway/proof.ts'
import type { ZodTypes } from '../../gateway/routes/routes.ts'
import { makeFolder } from '../../store/disk.ts'

const Index = z.int().min(0)
const Some = z.strictObject({ peers: z.array(Index) })

/** Lets `holdfast devnet stop` and its kin reach the fleet, on loopback and with a token. Resolves to the way to stop. */
export async function serveControl(fleet: Fleet, turns: Limiter, dir: string): Promise<() => Promise<void>> {
  const token = randomBytes(32).toString('hex')
  const app = fastify({ forceCloseConnections: true }).withTypeProvider<ZodTypes>()
  guard(app, token, [])
  addProofRoute(app, token)
  app.setErrorHandler((thrown, _request, reply) => {
    const body = errorBody(asHoldfastError(thrown), false)
    return reply.code(body.error.code).send(body)
  })
  const order = <Fields>(
    name: string,
    schema: z.ZodType<Fields>,
    act: (fields: Fields) => Promise<unknown>,
  ): void =>
    void app.post(`/${name}`, async ({ body }) => {
      const fields = checked(schema, body, 'field')
      const result = await turns.run(() => act(fields))
      return { ...(await fleet.summary()), ...(result as object | undefined) }
    })
  const forEach = async <T>(peers: number[], act: (index: number) => Promise<T>): Promise<T[]> => {
    for (const index of peers) fleet.ensureHas(index)
    const results = []
    for (const index of peers) results.push(await act(index))
    return results
  }

  app.get('/status', () => fleet.summary())
  order('add', NewPeer, async (options) => ({ added: await fleet.addPeer(options) }))
  for (const name of ['stop', 'start', 'wipe'] as const)
    order(name, Some, async ({ peers }) => {
      await forEach(peers, (index) => fleet[`${name}Peer`](index))
    })
  order('damage', Damage.extend(Some.shape), async ({ peers, ...damage }) => ({
    damaged: await forEach(peers, (index) => fleet.damage(index, damage)),
  }))
  order('corrupt', Some.extend({ as: z.enum(MISBEHAVIOURS) }), async ({ peers, as }) => {
    await forEach(peers, (index) => fleet.misbehave(index, as))
  })
  order('partition', z.strictObject({ groups: z.array(z.array(Index)) }), ({ groups }) =>
    fleet.partition(groups),
  )
  order('line', Some.extend({ line: LineSpec }), async ({ peers, line }) => {
    await forEach(peers, (index) => fleet.setLine(index, line))
  })
  order('heal', z.object({}), () => fleet.heal())
  order('next-epoch', z.object({}), () => fleet.nextEpoch())
  order('settle', z.object({}), () => fleet.settle())

  const folder = join(dir, 'control')
  await makeFolder(folder)
  await writeEndpoint(folder, {
    api: await app.listen({ host: '127.0.0.1', port: 0 }),
    token,
    pid: process.pid,
  })
  return async () => {
    await removeEndpoint(folder)
    await app.close()
  }
}
