import { toHex } from '../base/bytes.ts'

/** A point in a chain's life: a busy chain ages by blocks, an idle one by time. */
export interface Moment {
  ms: number
  height: number
}

const PATIENCE: Moment = { ms: 1000, height: 3 }

function hasAged(since: Moment, now: Moment, patiences = 1): boolean {
  return (
    now.ms - since.ms >= patiences * PATIENCE.ms || now.height - since.height >= patiences * PATIENCE.height
  )
}

/** Later rounds may omit anything, so that members who wait for different things cannot halt the chain. */
export const ROUNDS_THAT_OWE = 3

/** Tracks one thing that waits for a block, so that a proposer cannot leave it out for long. */
export class Waiting {
  readonly #since: Moment
  readonly #triedAt = new Map<string, Moment>()
  /** Since when each member has had no excuse. */
  readonly #toldAt = new Map<string, Moment>()

  constructor(since: Moment) {
    this.#since = since
  }

  /**
   * The proposer is told first. If that does not help, everyone is, so that all wake and replace it.
   * They are told again and again, since a message may be lost and a restart forgets it.
   */
  shouldTell(member: Uint8Array, isProposer: boolean, now: Moment): boolean {
    return hasAged(this.#triedAt.get(toHex(member)) ?? this.#since, now, isProposer ? 1 : 3)
  }

  /** Returns the function to call with the moment at which the member must have it, or without if it was unreachable. */
  telling(member: Uint8Array, now = this.#since): (toldAt?: Moment) => void {
    const name = toHex(member)
    this.#triedAt.set(name, now)
    return (toldAt) => {
      if (toldAt !== undefined && !this.#toldAt.has(name)) this.#toldAt.set(name, toldAt)
    }
  }

  /** Whether a new block of this proposer that has room for it and omits it deserves a vote against. */
  isOwedBy(proposer: Uint8Array, now: Moment): boolean {
    const toldAt = this.#toldAt.get(toHex(proposer))
    return toldAt !== undefined && hasAged(toldAt, now)
  }

  hasTold(member: Uint8Array): boolean {
    return this.#toldAt.has(toHex(member))
  }
}
