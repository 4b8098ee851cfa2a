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

/** Tracks one thing that waits for a block, so that a proposer cannot leave it out for long. */
export class Waiting {
  readonly #since: Moment
  /** When each member confirmed that it has the thing; `undefined` while it is being told. */
  readonly #told = new Map<string, Moment | undefined>()

  constructor(since: Moment) {
    this.#since = since
  }

  /** The proposer is told first. If that does not help, everyone is, so that all wake and replace it. */
  shouldTell(member: Uint8Array, isProposer: boolean, now: Moment): boolean {
    return !this.#told.has(toHex(member)) && hasAged(this.#since, now, isProposer ? 1 : 3)
  }

  /** Returns the function to call with the moment at which the member must have it, or without, to try again. */
  telling(member: Uint8Array): (toldAt?: Moment) => void {
    this.#told.set(toHex(member), undefined)
    return (toldAt) => {
      if (toldAt === undefined) this.#told.delete(toHex(member))
      else this.#told.set(toHex(member), toldAt)
    }
  }

  /** Whether a new block of this proposer that has room for it and omits it deserves a vote against. */
  isOwedBy(proposer: Uint8Array, now: Moment): boolean {
    const toldAt = this.#told.get(toHex(proposer))
    return toldAt !== undefined && hasAged(toldAt, now)
  }
}
