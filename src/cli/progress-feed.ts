import type { IncomingMessage } from 'node:http'
import { hasCode } from '../base/errors.ts'
import { Scope } from '../base/signals.ts'
import type { Progress } from '../files/progress.ts'
import { TRANSFER } from '../gateway/endpoint.ts'
import type { ApiClient } from './api-client.ts'
import { lineGroups } from './json-lines.ts'

/**
 * Runs a transfer while the peer reports on it. The client that `work` gets waits for any time, as a slow or
 * paused transfer needs: it is the reports that show that the peer lives.
 */
export async function followTransfer<T>(
  api: ApiClient,
  onProgress: (progress: Progress) => void,
  work: (api: ApiClient) => Promise<T>,
): Promise<T> {
  const feed = await api.open('POST', '/v1/transfers').catch((error: unknown) => {
    // A peer that still runs 0.1.0 has no reports to give.
    if (!hasCode(error, 'NOT_FOUND')) throw error
  })
  if (feed === undefined) return work(api)
  const scope = new Scope([api.signal])
  readReports(feed, onProgress).catch(
    (error: unknown) => api.signal.aborted || scope.close(api.explain(error)),
  )
  try {
    return await work(api.withoutTimeout(scope.signal, { [TRANSFER]: String(feed.headers[TRANSFER]) }))
  } finally {
    scope.close()
    feed.destroy()
  }
}

async function readReports(feed: IncomingMessage, onProgress: (progress: Progress) => void): Promise<void> {
  for await (const lines of lineGroups(feed))
    for (const { text } of lines) onProgress(JSON.parse(text) as Progress)
}
