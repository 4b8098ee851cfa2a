import { equalBytes } from '../../base/bytes.ts'
import { ensure, type ErrorCode, hasCode, HoldfastError, toError } from '../../base/errors.ts'
import { range } from '../../base/lists.ts'
import { Recent } from '../../base/recent.ts'
import { abortable, atMost, scoped, sleep } from '../../base/signals.ts'
import { Poll } from '../../consensus/poll.ts'
import type { Bundle, Header } from '../../generated/log.ts'
import type { Committee } from '../../ledger/rules/committee.ts'
import { Experience } from '../../net/hedging.ts'
import { type FinalBlock, placedRuns } from '../chain/blocks.ts'
import { electionAfter } from '../chain/headers.ts'
import { transactionId } from '../ids.ts'
import { afterPatiently, patientNow } from '../patience.ts'
import { getTransactionState, submit } from '../protocol.ts'
import type { LogSource } from '../source.ts'

/** The leader and its first successors. Other members would know a batch's controls by their mempools. */
const FIRST_RECIPIENTS = 3
const OVERDUE_MS = 1000
/** A peer that has sent much, to whichever logs, should expect to wait for longer. */
const OVERDUE_MS_PER_TRANSACTION = 0.1
const RESEND_MS = 5000
const PAUSE_MS = 100
const UNREACHABLE_MS = 8000
const DEADLINE = { ms: 60_000, while: "waiting for the log's committee; the record may still be added" }
const REFUSALS: ErrorCode[] = ['INVALID_INPUT', 'UNAUTHORIZED', 'TOO_LARGE', 'NO_SPACE']

/** Where a bundle's first transaction stands. */
export interface Placed {
  block: FinalBlock
  first: number
}

/** What one peer has on its way to all its logs. */
export interface Backlog {
  transactions: number
}

/** Gets bundles into one log's chain. It believes only certificates. */
export class Courier {
  readonly #source: LogSource
  readonly #backlog: Backlog
  readonly #experience = new Experience(OVERDUE_MS / 3)
  readonly #blocks = new Recent<number, Promise<FinalBlock | undefined>>(8, RESEND_MS)
  #newest: Header | undefined

  constructor(source: LogSource, backlog: Backlog) {
    this.#source = source
    this.#backlog = backlog
  }

  /**
   * Throws the reason if members refuse the bundle. `before` settles when the bundle before it has
   * landed: until then this one is not overdue, or a slow chain would be flooded with copies.
   */
  async deliver(
    bundle: Bundle,
    signal: AbortSignal,
    before: Promise<unknown> = Promise.resolve(),
  ): Promise<Placed> {
    this.#backlog.transactions += bundle.transactions.length
    const release = this.#source.context.network.line.hold()
    try {
      return await this.#deliver(bundle, signal, before)
    } finally {
      release()
      this.#backlog.transactions -= bundle.transactions.length
    }
  }

  get #patienceMs(): number {
    const forBacklog = Math.min(
      RESEND_MS,
      OVERDUE_MS + OVERDUE_MS_PER_TRANSACTION * this.#backlog.transactions,
    )
    return Math.max(forBacklog, this.#experience.patienceMs)
  }

  async #deliver(bundle: Bundle, signal: AbortSignal, before: Promise<unknown>): Promise<Placed> {
    const source = this.#source
    const { committee } = source
    const { leader } = electionAfter(source.id, source.basics.charter, committee, this.#newest).term
    const first = [...new Set(range(FIRST_RECIPIENTS).map((round) => committee.proposer(leader, round)))]
    const deadline = { ...DEADLINE, timer: source.context.network.line.afterRoom }
    let dueAt = patientNow()
    const placed =
      (await scoped([signal], async (asking) => {
        const poll = this.#sendTo(committee, first, bundle, asking)
        await abortable(before, asking)
        dueAt = patientNow()
        const isOver = (): boolean => poll.first !== undefined || poll.failures.has(leader)
        const waitFor = (ms: number): Promise<void> =>
          this.#atMost(ms, asking, (limited) => poll.until(isOver, limited))
        // The rest is reckoned only then, since the backlog may be growing.
        await waitFor(OVERDUE_MS)
        await waitFor(this.#patienceMs - OVERDUE_MS)
        return poll.first
      })) ?? (await scoped([signal], (inner) => this.#insist(bundle, inner), deadline))
    this.#experience.noteAnswer(committee.keyOf(leader), Math.min(patientNow() - dueAt, RESEND_MS))
    return placed
  }

  async #insist(bundle: Bundle, signal: AbortSignal): Promise<Placed> {
    const { line } = this.#source.context.network
    const startedAt = performance.now()
    for (;;) {
      const { committee } = this.#source
      const { first: placed, failures } = await scoped([signal], async (asking) => {
        const poll = this.#sendTo(committee, committee.indexes, bundle, asking)
        const isOver = (): boolean => poll.first !== undefined || committee.isQuorum(poll.failures.keys())
        await this.#atMost(RESEND_MS, asking, (limited) => poll.until(isOver, limited))
        return poll
      })
      if (placed !== undefined) return placed
      ensureHope(committee, failures, line.upMsSince(startedAt))
      await this.#source.context.ledger.refresh(signal)
      await sleep(PAUSE_MS, signal)
    }
  }

  /** The time that bundles take to cross our own line is not the members'. */
  #atMost(ms: number, signal: AbortSignal, wait: (signal: AbortSignal) => Promise<void>): Promise<void> {
    const { line } = this.#source.context.network
    return atMost(ms, signal, wait, (spanMs, callback) => line.afterRoom(spanMs, callback, afterPatiently))
  }

  #sendTo(
    committee: Committee,
    recipients: number[],
    bundle: Bundle,
    signal: AbortSignal,
  ): Poll<number, Placed> {
    return new Poll(recipients, (member) => this.#ask(committee, member, bundle, recipients, signal))
  }

  async #ask(
    committee: Committee,
    member: number,
    bundle: Bundle,
    sentTo: number[],
    signal: AbortSignal,
  ): Promise<Placed> {
    const { id: log, context } = this.#source
    const { epoch } = committee
    const peer = committee.keyOf(member)
    const submission = { log, epoch, bundles: [bundle], tickets: [], sentTo, forwarded: false }
    // A bundle that is final already is refused as a replay, and one that waits may be refused as too much.
    const refusal = await context.network
      .call(peer, submit, submission, { signal })
      .then(() => undefined, toError)
    if (hasCode(refusal, 'UNAVAILABLE', 'ABORTED', 'TIMEOUT')) throw refusal
    const inquiry = { log, epoch, id: transactionId(bundle.stream, bundle.firstNonce), wait: true }
    const { height } = await context.network.call(peer, getTransactionState, inquiry, { signal })
    if (height === 0) throw refusal ?? new HoldfastError('BUSY', 'The member has dropped the bundle')
    const block = await abortable(this.#blockAt(height, peer), signal)
    ensure(block !== undefined, 'BUSY', 'The member cannot show the block')
    const run = [...placedRuns(block.listing)].find(([{ seal }]) => equalBytes(seal, bundle.seal))
    ensure(run !== undefined, 'INVALID_INPUT', 'The transaction is a replay: another has used its nonce')
    if (block.header.height > (this.#newest?.height ?? 0)) this.#newest = block.header
    return { block, first: run[1] }
  }

  /** Bundles that share a block share its download. */
  #blockAt(height: number, peer: Uint8Array): Promise<FinalBlock | undefined> {
    return this.#blocks.obtain(height, async () => {
      const [found] = await this.#source.blocksFrom(height, [peer], this.#source.context.tasks.signal)
      if (found === undefined) this.#blocks.delete(height)
      return found
    })
  }
}

/** Throws a refusal that an honest member must have made, or that the chain has lost its quorum. */
function ensureHope(committee: Committee, failures: ReadonlyMap<number, Error>, waitedMs: number): void {
  const failedWith = (...codes: ErrorCode[]): number[] =>
    [...failures].filter(([, error]) => hasCode(error, ...codes)).map(([member]) => member)
  for (const code of REFUSALS) {
    const refusers = failedWith(code)
    const refusal = failures.get(refusers[0] ?? -1)
    if (refusal !== undefined && committee.includesHonest(refusers)) throw refusal
  }
  const absent = committee.weightOf(failedWith('UNAVAILABLE'))
  ensure(
    absent <= committee.faults || waitedMs < UNREACHABLE_MS,
    'UNAVAILABLE',
    `${absent} of the log's ${committee.totalWeight} shards do not answer, and a block needs ${committee.quorum}; the record may still be added`,
  )
}
