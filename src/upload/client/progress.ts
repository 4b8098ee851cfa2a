import { sum } from '../../base/lists.ts'
import type { Route, Uploader } from './uploader.ts'

export interface Reporting {
  uploader: Uploader
  onStored(bytes: number): void
}

/**
 * Writes a stretch of `size` useful bytes, or with no size one that is not counted, such as a manifest.
 * Progress never goes back, and its last byte waits until the stretch is safe.
 */
export async function withProgress<T>(
  size: number | undefined,
  put: Reporting,
  write: (route: Route) => Promise<T>,
): Promise<T> {
  const { uploader } = put
  let reported = 0
  const onSent = (share: number): void => {
    const sent = Math.min(Math.floor(share * (size ?? 0)), (size ?? 0) - 1)
    if (sent <= reported) return
    const further = sent - reported
    reported = sent
    put.onStored(further)
  }
  const result = await write({ uploader, onSent })
  if (size !== undefined) put.onStored(size - reported)
  return result
}

/** Divides a route among uploads that go side by side, by their sizes. */
export function divideRoute({ uploader, onSent }: Route, sizes: readonly number[]): Route[] {
  const total = sum(sizes)
  let sent = 0
  return sizes.map((size) => {
    let own = 0
    return {
      uploader,
      onSent(share) {
        sent += Math.max(0, share * size - own)
        own = Math.max(own, share * size)
        if (total > 0) onSent(sent / total)
      },
    }
  })
}
