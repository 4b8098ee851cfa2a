import { type ErrorCode, hasCode } from './errors.ts'
import { sleep } from './signals.ts'

const FIRST_PAUSE_MS = 50
const LONGEST_PAUSE_MS = 2000

/** Tries again after each error with one of these codes, with pauses that double, at most `tries` times in all. */
export async function retrying<T>(
  codes: readonly ErrorCode[],
  tries: number,
  signal: AbortSignal | undefined,
  attempt: () => Promise<T>,
): Promise<T> {
  for (let tried = 1; ; tried++) {
    try {
      return await attempt()
    } catch (error) {
      if (tried >= tries || !hasCode(error, ...codes)) throw error
    }
    await sleep(Math.min(LONGEST_PAUSE_MS, FIRST_PAUSE_MS * 2 ** (tried - 1)), signal)
  }
}
