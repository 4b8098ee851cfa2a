import { toHex } from '../base/bytes.ts'
import { ensure } from '../base/errors.ts'
import { shuffled } from '../base/lists.ts'
import { atMost, scoped, throwIfAborted } from '../base/signals.ts'
import type { Receipt } from '../generated/ledger-state.ts'
import { SLOWEST_RATE } from '../net/window.ts'
import { LIFETIME_BLOCKS, receipts, type Transaction } from './chain/transactions.ts'
import type { Attendance, Follower } from './follower.ts'
import type { Parts } from './parts.ts'
import { submit, transactionsTopic } from './protocol.ts'

export const MAX_TRANSACTIONS_IN_FLIGHT = 4
const LEADER_ALONE_MS = 500
const OVERDUE_MS = 1000
/** Each waits `OVERDUE_MS` beyond what our own line takes. */
const MAX_ROUNDS = 60
const ROUND_TRIPS_TO_RECEIPT = 4
// One thin answer may be a restart or a burst of load.
const THIN_ANSWERS_TO_GIVE_UP = 2

export function describeAttendance({ answering, shards, quorum }: Attendance): string {
  return `only ${answering} of ${shards} shards answer, and ${quorum} are needed`
}

/**
 * Gets a transaction into a block. The receipt comes from this peer's own chain, so no member is
 * believed. Gives `undefined` if the transaction expired, and so can safely be made again.
 */
export async function deliver(
  parts: Parts,
  follower: Follower,
  transaction: Transaction,
): Promise<Receipt | undefined> {
  const { chain, tasks } = parts
  const signedAt = chain.height
  let receipt: Receipt | undefined
  // Noted at once, since a peer that catches up after an outage may pass the receipt's whole life in one go.
  const stopListening = chain.updates.listen(() => (receipt ??= receipts.get(chain.state, transaction.id)))
  const isSettled = (): boolean => receipt !== undefined || chain.height >= transaction.lastHeight
  await scoped([tasks.signal], (signal) =>
    new Delivery(parts, follower, transaction, signal).until(isSettled),
  ).finally(stopListening)
  // After a jump to a checkpoint, the receipt may have come and gone.
  const certain = receipt !== undefined || chain.height < signedAt + LIFETIME_BLOCKS
  ensure(certain, 'TIMEOUT', 'This peer fell too far behind to learn whether its transaction took effect')
  await chain.flush()
  return receipt
}

/** Sends one transaction to more and more members, and to none while it is still under way there. */
class Delivery {
  readonly #parts: Parts
  readonly #follower: Follower
  readonly #transaction: Transaction
  readonly #signal: AbortSignal
  readonly #signedAt: number
  readonly #underWay = new Set<string>()
  #isAnswered = false

  constructor(parts: Parts, follower: Follower, transaction: Transaction, signal: AbortSignal) {
    this.#parts = parts
    this.#follower = follower
    this.#transaction = transaction
    this.#signal = signal
    this.#signedAt = parts.chain.height
  }

  async until(isSettled: () => boolean): Promise<void> {
    const { chain, network } = this.#parts
    // The leader alone is enough when all is well, and spares every member a message from each other.
    const leader = (): Uint8Array => chain.committee.keyOf(chain.election.term.leader)
    for (const asked = new Set<string>(); !isSettled() && !asked.has(toHex(leader()));) {
      const name = toHex(leader())
      asked.add(name)
      this.#sendTo(leader())
      if (network.dialer.seemsDown(leader())) break
      await this.#wait(LEADER_ALONE_MS, () => isSettled() || toHex(leader()) !== name)
    }
    // The block may be made, and only long.
    if (this.#isAnswered && !isSettled()) await this.#refresh(isSettled)
    if (!isSettled()) network.gossip.publish(transactionsTopic, this.#transaction.bytes)

    for (let round = 0, thinAnswers = 0; !isSettled(); round++) {
      ensure(
        round < MAX_ROUNDS,
        'TIMEOUT',
        'Timed out waiting for the ledger; the transaction may still take effect',
      )
      this.#sendToMore()
      await this.#wait(OVERDUE_MS, isSettled)
      const attendance = await this.#refresh(isSettled)
      if (attendance === undefined || isSettled()) return
      throwIfAborted(network.line.signal)
      thinAnswers = attendance.answering < attendance.quorum ? thinAnswers + 1 : 0
      ensure(
        thinAnswers < THIN_ANSWERS_TO_GIVE_UP,
        'UNAVAILABLE',
        `The ledger takes no writes: ${describeAttendance(attendance)}; try again later`,
      )
    }
  }

  /** To as many as our line carries in one flight, which is all of them unless the transaction is long. */
  #sendToMore(): void {
    const { chain, network } = this.#parts
    let room = network.line.upload.window.limit(performance.now())
    for (const { key } of shuffled(chain.committee.members)) {
      if (room <= 0 || this.#underWay.has(toHex(key))) continue
      this.#sendTo(key)
      if (!network.dialer.seemsDown(key)) room -= this.#transaction.bytes.length
    }
  }

  #sendTo(member: Uint8Array): void {
    const { network, tasks } = this.#parts
    const signal = this.#signal
    const submission = { transaction: this.#transaction.bytes, height: this.#signedAt }
    this.#underWay.add(toHex(member))
    tasks.spawn('submitting', async () => {
      try {
        const tip = await network.call(member, submit, submission, { signal })
        this.#isAnswered = true
        await this.#follower.reach(tip.height, member, signal)
      } finally {
        this.#underWay.delete(toHex(member))
      }
    })
  }

  /** Waits for `ms`, and for as long besides as our own line may need for the transaction and those beside it. */
  async #wait(ms: number, isSettled: () => boolean): Promise<void> {
    const { chain, network } = this.#parts
    const { line } = network
    const sendingMs = (MAX_TRANSACTIONS_IN_FLIGHT * this.#transaction.bytes.length) / SLOWEST_RATE
    const longestMs = ms + ROUND_TRIPS_TO_RECEIPT * line.rttMs + line.delayMs + sendingMs
    const untilSettled = (signal: AbortSignal): Promise<void> => chain.updates.until(isSettled, signal)
    await atMost(
      longestMs,
      this.#signal,
      (limited) => atMost(ms + line.delayMs, limited, untilSettled, line.afterRoom),
      line.after,
    )
  }

  /** Gives `undefined` if the transaction is settled first. */
  async #refresh(isSettled: () => boolean): Promise<Attendance | undefined> {
    if (isSettled()) return undefined
    return scoped([this.#signal], (signal) =>
      Promise.race([
        this.#follower.refresh(signal),
        this.#parts.chain.updates.until(isSettled, signal).then(() => undefined),
      ]),
    )
  }
}
