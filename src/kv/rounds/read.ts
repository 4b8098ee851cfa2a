// Algorithm 6: COLLECT, FILTER and, if the MACs were tampered with, REPAIR.
import { equalBytes, NO_BYTES } from '../../base/bytes.ts'
import { deferred } from '../../base/deferred.ts'
import { decodeShares, shareBytes } from '../../coding/shares.ts'
import type { Candidate, Collected, Filtered } from '../../generated/kv.ts'
import { faultsAmong } from '../generations.ts'
import { isWellFormed } from '../proofs.ts'
import { collect, filter, filterLarge, repair, SMALL_FRAGMENT_BYTES } from '../protocol.ts'
import { fieldsOf, isBelow } from '../stamps.ts'
import { Filtering, hasCollected, type Safe } from './filtering.ts'
import { quorumRound, round, type Servers } from './round.ts'

export interface Found {
  stamp: Uint8Array
  /** Encrypted; empty for a deletion. */
  value: Uint8Array
}

const MAX_ATTEMPTS = 40
// A liar can ask for attempt after attempt, so all but the first few wait, each a little longer.
const PROMPT_ATTEMPTS = 3
const PAUSE_STEP_MS = 10
/** How long the t + 1 servers that are asked first have, before all are: half a second, and 1 MB/s. */
const PATIENCE = { ms: 500, bytesPerMs: 1000 }

/** Gives `undefined` for a register that was never written. */
export async function read(servers: Servers, register: Uint8Array): Promise<Found | undefined> {
  const { count } = servers
  const reported = await quorumRound(count, (server) => servers.call(server, collect, { register }))
  const latest = new Map<number, Candidate>()
  for (const [server, { candidate }] of reported) {
    if (candidate !== undefined && isWellFormed(candidate, count)) latest.set(server, candidate)
  }
  if (latest.size === 0) return undefined
  const settled = latest.size === reported.size ? settledStamp([...reported.values()]) : undefined
  const safe = await new Attempts(servers, register, latest).decide(settled)
  if (safe === null) return undefined

  const { candidate, isIntact, fragments } = safe
  if (!isIntact && !equalBytes(candidate.stamp, settled ?? NO_BYTES)) {
    await quorumRound(count, (server) => servers.call(server, repair, { register, candidates: [candidate] }))
  }
  const { length } = fieldsOf(candidate.stamp)
  return { stamp: candidate.stamp, value: await decodeShares(fragments, fragments.size, count, length) }
}

/** A write that a whole quorum holds as its last is the latest, and needs no write-back. */
function settledStamp(quorum: readonly Collected[]): Uint8Array | undefined {
  const stamp = quorum[0]?.candidate?.stamp ?? NO_BYTES
  const agree = quorum.every(
    ({ candidate, isHeld }) => isHeld && candidate && equalBytes(candidate.stamp, stamp),
  )
  return agree ? stamp : undefined
}

/**
 * FILTER rounds, of which the first to end decides. When servers have collected the version that one
 * waits for, another starts with the writes that replaced it. The first goes on, since that may be a lie.
 */
class Attempts {
  readonly #servers: Servers
  readonly #register: Uint8Array
  /** The highest candidate that each server has named. */
  readonly #latest: Map<number, Candidate>
  readonly #result = deferred<Safe | null>()
  #started = 0
  #isDecided = false

  constructor(servers: Servers, register: Uint8Array, latest: Map<number, Candidate>) {
    this.#servers = servers
    this.#register = register
    this.#latest = latest
  }

  /** Gives `null` if every candidate was false. */
  decide(settled: Uint8Array | undefined): Promise<Safe | null> {
    const begin = (): void => void this.#attempt()
    if (settled === undefined) begin()
    else {
      const patienceMs = PATIENCE.ms + fieldsOf(settled).length / PATIENCE.bytesPerMs
      Promise.race([this.#fetch(settled), this.#servers.pause(patienceMs)]).then(begin, begin)
    }
    return this.#result.promise
  }

  /** For a settled write t + 1 servers are enough, unless one of them fails or lies. */
  async #fetch(settled: Uint8Array): Promise<void> {
    const { count } = this.#servers
    const filtering = new Filtering(this.#latest.values(), count)
    const holders = [...this.#latest.keys()].sort((a, b) => a - b).slice(0, faultsAmong(count) + 1)
    const answers = holders.map(
      async (server) => [server, await this.#ask(server, filtering.candidates)] as const,
    )
    const safe = filtering.safe(settled, new Map(await Promise.all(answers)))
    if (safe !== undefined) this.#conclude(safe)
  }

  async #attempt(): Promise<void> {
    const number = ++this.#started
    try {
      if (number > PROMPT_ATTEMPTS) await this.#servers.pause(number * PAUSE_STEP_MS)
      if (!this.#isDecided) this.#conclude(await this.#filter(number))
    } catch (error) {
      // One that has a successor fails only because its version is gone.
      if (number === this.#started) this.#result.reject(error)
    }
  }

  #conclude(outcome: Safe | null): void {
    this.#isDecided = true
    this.#result.resolve(outcome)
  }

  #filter(number: number): Promise<Safe | null> {
    const { count } = this.#servers
    const filtering = new Filtering(this.#latest.values(), count)
    return round(
      count,
      (server) => this.#ask(server, filtering.candidates),
      (answers) => {
        const stamp = filtering.highest(answers)
        if (stamp === undefined) return null
        const safe = filtering.safe(stamp, answers)
        const isOvertaken =
          safe === undefined && [...answers.values()].some((answer) => hasCollected(answer, stamp))
        if (isOvertaken && number === this.#started && number < MAX_ATTEMPTS) void this.#attempt()
        return safe
      },
    )
  }

  async #ask(server: number, candidates: Candidate[]): Promise<Filtered> {
    const { count } = this.#servers
    const longest = Math.max(...candidates.map(({ stamp }) => fieldsOf(stamp).length))
    const method = shareBytes(longest, faultsAmong(count) + 1) > SMALL_FRAGMENT_BYTES ? filterLarge : filter
    const answer = await this.#servers.call(server, method, { register: this.#register, candidates })
    const { collectedBy } = answer
    const known = this.#latest.get(server)?.stamp ?? NO_BYTES
    if (collectedBy !== undefined && isWellFormed(collectedBy, count) && isBelow(known, collectedBy.stamp)) {
      this.#latest.set(server, collectedBy)
    }
    return answer
  }
}
