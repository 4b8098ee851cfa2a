// Who belongs to a group, and when it is repaired. No I/O: keepers and the simulation share these rules.

const MINUTE_MS = 60_000

export const CACHE_HOURS = 48

/**
 * This share of repairs gets the whole chunk even though a cache offers the fragment. A witness list that came
 * from a cache is only as good as its maker, so a group must keep getting lists made at first hand.
 */
export const FIRST_HAND_SHARE = 1 / 4

export interface Timing {
  /** Between exchanges of claims. */
  roundMs: number
  /** How long a member may lack its fragment before a repair, at least. */
  graceMs: number
  /** The membership timer: a group is located afresh after this long, even if all seems well. */
  viewMs: number
}

/** Ten minutes, half an hour and six hours, and less on a network whose epochs are shorter than a day. */
export function timingFor(epochMs: number): Timing {
  const roundMs = Math.min(10 * MINUTE_MS, Math.max(2000, epochMs / 144))
  return { roundMs, graceMs: 3 * roundMs, viewMs: 36 * roundMs }
}

/** How many of the nearest answering peers compete for the seats. */
export function candidatesFor(wanted: number): number {
  return 2 * wanted
}

/** The chance of a score below t is e^(−rank / t). `rank` counts from 1, and `luck` is uniform in (0, 1). */
export function scoreOf(rank: number, luck: number): number {
  return rank / -Math.log(luck)
}

export interface Candidate {
  name: string | number
  score: number
  /** What it claims. */
  holds: boolean
}

/** Sorts in place. The group is the first `wanted`. */
export function bestFirst<T extends Candidate>(candidates: T[]): T[] {
  return candidates.sort((a, b) => a.score - b.score)
}

/**
 * Whom a reader may ask, of the peers that claim a fragment, which come best first. The `wanted` best are
 * seated, and one that `forfeits` leaves its seat to the next. So former members still serve where their
 * successors are empty, and otherwise only if the witness list of a seated peer names them.
 */
export function sourcesAmong<T>(
  holders: readonly T[],
  wanted: number,
  forfeits: (holder: T) => boolean,
  names: (seated: T, other: T) => boolean,
): T[] {
  const standing = holders.filter((holder) => !forfeits(holder))
  const seated = standing.slice(0, wanted)
  return [...seated, ...standing.slice(wanted).filter((other) => seated.some((each) => names(each, other)))]
}

export interface Review<T> {
  members: T[]
  /** Those that would be members, but failed an audit or stayed empty after a repair request. */
  accused: T[]
  /** Who should get a repair request now. */
  invited: T[]
  /** Whether it has all its members, and each holds a fragment. */
  isWhole: boolean
}

interface Lack {
  since: number
  requests: number
}

const MAX_DOUBLINGS = 5

/** Each fruitless try doubles the wait for the next. */
export function waitAfter(tries: number, firstMs: number): number {
  return firstMs * 2 ** Math.min(tries, MAX_DOUBLINGS)
}

/** One holder's watch over one group. */
export class Vigil {
  readonly #wanted: number
  #lacks = new Map<Candidate['name'], Lack>()
  #wholeSince: number | undefined

  constructor(wanted: number) {
    this.#wanted = wanted
  }

  /** `candidates` come best first. */
  review<T extends Candidate>(
    candidates: readonly T[],
    now: number,
    graceMs: number,
    failedAudit: (candidate: T) => boolean = () => false,
  ): Review<T> {
    const [members, accused, invited]: [T[], T[], T[]] = [[], [], []]
    const lacks = new Map<Candidate['name'], Lack>()
    for (const candidate of candidates) {
      if (members.length === this.#wanted) break
      if (candidate.holds) {
        if (failedAudit(candidate)) accused.push(candidate)
        else members.push(candidate)
        continue
      }
      const { since, requests } = this.#lacks.get(candidate.name) ?? { since: now, requests: 0 }
      const isDue = now >= since + waitAfter(requests, graceMs)
      lacks.set(candidate.name, isDue ? { since: now, requests: requests + 1 } : { since, requests })
      if (isDue) invited.push(candidate)
      if (requests > 0) accused.push(candidate)
      else members.push(candidate)
    }
    const isWhole = members.length === this.#wanted && members.every(({ holds }) => holds)
    this.#lacks = lacks
    this.#wholeSince = isWhole ? (this.#wholeSince ?? now) : undefined
    return { members, accused, invited, isWhole }
  }

  /** Whether a holder that is no member may drop its fragment, once the members have proved their claims. */
  mayTrim(now: number, graceMs: number): boolean {
    return this.#wholeSince !== undefined && now >= this.#wholeSince + graceMs
  }
}
