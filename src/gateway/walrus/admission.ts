import type { FastifyContextConfig, FastifyReply, FastifyRequest } from 'fastify'
import { Limiter } from '../../base/limiter.ts'
import { onAbort, scoped } from '../../base/signals.ts'
import { signalOf } from '../routes/routes.ts'

const SILENCE_MS = 5 * 60 * 1000
const QUEUE_DEADLINE = { ms: 5 * 60 * 1000, while: 'waiting behind other requests' }

/** A `preHandler` that lets so many requests run at once and so many wait. The rest get 429. */
export function admitting(
  running: number,
  waiting: number,
): (request: FastifyRequest, reply: FastifyReply) => Promise<void> {
  const limiter = new Limiter(running, waiting)
  return async ({ raw }, reply) => {
    const signal = signalOf(reply)
    onAbort(signal, await scoped([signal], (queued) => limiter.acquire(1, queued), QUEUE_DEADLINE))
    // A client that stalls must not keep its place for ever, but one that waits for a slow network may.
    reply.raw.setTimeout(SILENCE_MS, () => {
      const owesBytes = !raw.complete && raw.readableLength === 0
      if (owesBytes || reply.raw.writableLength > 0) reply.raw.destroy()
      else reply.raw.setTimeout(SILENCE_MS)
    })
  }
}

/** The options of a group of routes through which anyone may read. The group shares one queue. */
export function openToReaders(): { config: FastifyContextConfig; preHandler: ReturnType<typeof admitting> } {
  return { config: { open: true, walrus: true, transfers: true }, preHandler: admitting(256, 320) }
}
