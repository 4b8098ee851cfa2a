import { Changes } from '../base/changes.ts'
import { atMost, scoped } from '../base/signals.ts'
import { majorityOf } from './borders.ts'

// Once a majority has answered, the rest get this long.
const LAST_ANSWERS_MS = 2000

export interface Poll<T> {
  answers: { peer: Uint8Array; answer: T }[]
  /** How many had neither answered nor failed. */
  late: number
}

/** Asks all the peers at once, and does not let a silent minority hold up the result. */
export function poll<T>(
  peers: readonly Uint8Array[],
  ask: (peer: Uint8Array, signal: AbortSignal) => Promise<T>,
  signal: AbortSignal,
): Promise<Poll<T>> {
  return scoped([signal], async (inner) => {
    const answers: Poll<T>['answers'] = []
    const changes = new Changes()
    let late = peers.length
    for (const peer of peers) {
      void ask(peer, inner)
        .then(
          (answer) => answers.push({ peer, answer }),
          () => undefined,
        )
        .finally(() => {
          late--
          changes.announce()
        })
    }
    await changes.until(() => late === 0 || answers.length >= majorityOf(answers.length + late), inner)
    await atMost(LAST_ANSWERS_MS, inner, (limited) => changes.until(() => late === 0, limited))
    return { answers: [...answers], late }
  })
}
