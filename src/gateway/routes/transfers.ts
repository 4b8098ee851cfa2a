import { randomUUID } from 'node:crypto'
import type { IncomingMessage } from 'node:http'
import { Readable } from 'node:stream'
import { Changes } from '../../base/changes.ts'
import { atMost } from '../../base/signals.ts'
import type { Progress } from '../../files/progress.ts'
import { Transfer } from '../../files/transfer.ts'
import type { Runtime } from '../../peer/runtime.ts'
import { TRANSFER } from '../endpoint.ts'
import { type App, signalOf } from './routes.ts'

const JSON_LINES = 'application/x-ndjson'
const KEEP_ALIVE_MS = 15_000

/** Keeps only the latest progress, so a slow reader skips reports and holds no queue. */
class ProgressFeed {
  readonly #changes = new Changes()
  #latest: Progress = { done: 0, total: undefined, rate: 0, waiting: false }

  readonly update = (change: Partial<Progress>): void => {
    this.#latest = { ...this.#latest, ...change }
    this.#changes.announce()
  }

  async *lines(signal: AbortSignal): AsyncGenerator<string> {
    for (;;) {
      const sent = this.#latest
      yield `${JSON.stringify(sent)}\n`
      await atMost(KEEP_ALIVE_MS, signal, (limited) =>
        this.#changes.until(() => this.#latest !== sent, limited),
      )
    }
  }
}

/** Lets a client follow its transfer. Returns the way to find the `onProgress` that an upload has asked for. */
export function addTransferRoute(
  app: App,
  { network }: Runtime,
): (request: { raw: IncomingMessage }) => ((progress: Progress) => void) | undefined {
  const feeds = new Map<unknown, ProgressFeed>()
  app.post(
    '/v1/transfers',
    {
      schema: {
        summary:
          "Follow outages, and the progress of an upload that repeats the answer's Holdfast-Transfer header",
        gives: JSON_LINES,
      },
    },
    async (_request, reply) => {
      const [id, feed] = [randomUUID(), new ProgressFeed()]
      // It spans all the requests of a download, so an outage between two of them is a pause too.
      const { signal } = await Transfer.begin(network.line, [signalOf(reply)], ({ waiting }) =>
        feed.update({ waiting }),
      )
      feeds.set(id, feed)
      reply.raw.once('close', () => feeds.delete(id))
      return reply
        .headers({ 'content-type': JSON_LINES, [TRANSFER]: id })
        .send(Readable.from(feed.lines(signal), { highWaterMark: 1 }))
    },
  )
  return ({ raw }) => feeds.get(raw.headers[TRANSFER])?.update
}
