import { setImmediate as nextTurn } from 'node:timers/promises'
import { asBuffer, u64 } from '../base/bytes.ts'
import { throwIfAborted } from '../base/signals.ts'
import { hashFor } from './hash.ts'

export const MAX_WORK_BITS = 32
const TRIES_PER_TURN = 2048

/** A proof of work is a nonce whose hash with `subject` starts with `bits` zero bits. */
export function isWorkDone(subject: Uint8Array, nonce: number, bits: number): boolean {
  return Math.clz32(asBuffer(hashFor('work', u64(nonce), subject)).readUInt32BE()) >= bits
}

export async function doWork(subject: Uint8Array, bits: number, signal: AbortSignal): Promise<number> {
  for (let nonce = 0; ; nonce++) {
    if (isWorkDone(subject, nonce, bits)) return nonce
    if (nonce % TRIES_PER_TURN === 0) {
      await nextTurn()
      throwIfAborted(signal)
    }
  }
}
