import { ensure } from '../base/errors.ts'
import { atMost, scoped } from '../base/signals.ts'
import type { Receipt } from '../generated/ledger-state.ts'
import { LIFETIME_BLOCKS, receipts, type Transaction } from './chain/transactions.ts'
import type { Attendance, Follower } from './follower.ts'
import type { Parts } from './parts.ts'
import { submit, transactionsTopic } from './protocol.ts'

const LEADER_ALONE_MS = 500
const OVERDUE_MS = 1000
const DEADLINE = { ms: 60_000, while: 'waiting for the ledger; the transaction may still take effect' }
// One thin answer may be a restart or a burst of load.
const THIN_ANSWERS_TO_GIVE_UP = 2

export function describeAttendance({ answering, shards, quorum }: Attendance): string {
  return `only ${answering} of ${shards} shards answer, and ${quorum} are needed`
}

/**
 * Gets a transaction into a block. The receipt comes from this peer's own chain, so no member is
 * believed. Gives `undefined` if the transaction expired, and so can safely be made again.
 */
export function deliver(
  parts: Parts,
  follower: Follower,
  transaction: Transaction,
): Promise<Receipt | undefined> {
  const { chain, network, tasks } = parts
  const receipt = (): Receipt | undefined => receipts.get(chain.state, transaction.id)
  const isSettled = (): boolean => receipt() !== undefined || chain.height >= transaction.lastHeight
  const signedAt = chain.height

  async function push(signal: AbortSignal): Promise<Receipt | undefined> {
    const sendTo = (member: Uint8Array): void =>
      tasks.spawn('submitting', async () => {
        const tip = await network.call(
          member,
          submit,
          { transaction: transaction.bytes, height: signedAt },
          { signal },
        )
        await follower.reach(tip.height, member, signal)
      })
    const waitFor = (ms: number): Promise<void> =>
      atMost(ms, signal, (limited) => chain.updates.until(isSettled, limited))

    // The leader alone is enough when all is well, and spares every member a message from each other.
    const leader = chain.committee.keyOf(chain.election.term.leader)
    sendTo(leader)
    if (!network.dialer.seemsDown(leader)) await waitFor(LEADER_ALONE_MS)
    if (!isSettled()) network.gossip.publish(transactionsTopic, transaction.bytes)

    for (let thinAnswers = 0; !isSettled();) {
      for (const { key } of chain.committee.members) sendTo(key)
      await waitFor(OVERDUE_MS)
      if (isSettled()) break
      const attendance = await follower.refresh(signal)
      thinAnswers = attendance.answering < attendance.quorum ? thinAnswers + 1 : 0
      const hopeful = isSettled() || thinAnswers < THIN_ANSWERS_TO_GIVE_UP
      ensure(
        hopeful,
        'UNAVAILABLE',
        `The ledger takes no writes: ${describeAttendance(attendance)}; try again later`,
      )
    }
    // After a jump to a checkpoint, the receipt may have come and gone.
    const certain = receipt() !== undefined || chain.height < signedAt + LIFETIME_BLOCKS
    ensure(certain, 'TIMEOUT', 'This peer fell too far behind to learn whether its transaction took effect')
    await chain.flush()
    return receipt()
  }
  return scoped([tasks.signal], push, DEADLINE)
}
