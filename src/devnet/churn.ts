import { asBuffer, utf8 } from '../base/bytes.ts'
import { sum } from '../base/lists.ts'
import { hashFor } from '../crypto/hash.ts'

export interface ChurnStep {
  action: 'stop' | 'start'
  index: number
}

const MOST_STOPPED_SHARE = 0.2

/** Picks peers to stop and to start again: the same ones for the same seed. */
export class Churn {
  readonly #seed: string
  /** Those that it stopped itself. */
  #stopped: number[] = []
  #draws = 0

  constructor(seed: string) {
    this.#seed = seed
  }

  /** It spares peer 0, which commands talk to, and leaves the committee its quorum. */
  next(peers: readonly { isRunning: boolean; shards: number }[]): ChurnStep | undefined {
    this.#stopped = this.#stopped.filter((index) => peers[index]?.isRunning === false)
    const faults = Math.floor((sum(peers.map(({ shards }) => shards)) - 1) / 3)
    const spare = faults - sum(peers.map(({ isRunning, shards }) => (isRunning ? 0 : shards)))
    const stoppable = [...peers.entries()]
      .filter(([index, { isRunning, shards }]) => index > 0 && isRunning && shards <= Math.max(0, spare))
      .map(([index]) => index)
    const most = Math.max(1, Math.floor(MOST_STOPPED_SHARE * peers.length))
    const stops = stoppable.length > 0 && this.#below(most) >= this.#stopped.length
    const choices = stops ? stoppable : this.#stopped
    const index = choices[this.#below(choices.length)]
    if (index === undefined) return undefined
    if (stops) this.#stopped.push(index)
    return { action: stops ? 'stop' : 'start', index }
  }

  #below(bound: number): number {
    return asBuffer(hashFor('devnet-churn', utf8(`${this.#seed}/${this.#draws++}`))).readUInt32BE() % bound
  }
}
