import { scoped } from '../base/signals.ts'
import { LAST_ANSWERS_MS, Poll } from '../consensus/poll.ts'
import { majorityOf } from './borders.ts'

export interface RollCall<T> {
  /** By peer, the quickest first. */
  answers: Map<Uint8Array, T>
  /** How many had neither answered nor failed. */
  late: number
}

/** Asks all the peers at once, and does not let a silent minority hold up the result. */
export function rollCall<T>(
  peers: readonly Uint8Array[],
  ask: (peer: Uint8Array, signal: AbortSignal) => Promise<T>,
  signal: AbortSignal,
): Promise<RollCall<T>> {
  return scoped([signal], async (inner) => {
    const poll = new Poll(peers, (peer) => ask(peer, inner))
    const { answers } = poll
    await poll.until(
      () => poll.awaited === 0 || answers.size >= majorityOf(answers.size + poll.awaited),
      inner,
    )
    await poll.linger(LAST_ANSWERS_MS, inner)
    return { answers: new Map(answers), late: poll.awaited }
  })
}
