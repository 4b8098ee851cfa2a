import { MessageChannel, type MessagePort } from 'node:worker_threads'
import { KiB } from './bytes.ts'

/** Shorter arrays are not worth it, and may lie in a buffer that others use. */
export const MIN_DISCARDED_BYTES = 64 * KiB

let nowhere: MessagePort | undefined

/**
 * Frees the whole buffer under `bytes`, which only its owner may do: every view of it becomes empty.
 * V8 would otherwise collect the whole heap for each 64 MB of buffers that have lived a while.
 */
export function discard(bytes: Uint8Array): void {
  if (bytes.length < MIN_DISCARDED_BYTES || !(bytes.buffer instanceof ArrayBuffer)) return
  if (nowhere === undefined) {
    nowhere = new MessageChannel().port1
    nowhere.close()
  }
  nowhere.postMessage(null, [bytes.buffer])
}
