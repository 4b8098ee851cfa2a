// A devnet only asks its peers to do now what they would do in time. They do it over the network.
import { sum } from '../base/lists.ts'
import { atMost, scoped } from '../base/signals.ts'
import { Phase } from '../generated/ledger-state.ts'
import type { Runtime } from '../peer/runtime.ts'

const EPOCH_DEADLINE = {
  ms: 180_000,
  while: 'waiting for the next epoch; is a quorum of the committee running?',
}
const STRAGGLERS_MS = 20_000
const MAX_ROUNDS = 20

/** A peer that is stopped meanwhile is no failure of the round. */
async function onEach<T>(peers: readonly Runtime[], work: (peer: Runtime) => Promise<T>): Promise<T[]> {
  const results = peers.map((peer) =>
    work(peer).then(
      (result) => [result],
      (error: unknown) => {
        if (!peer.tasks.signal.aborted) throw error
        return []
      },
    ),
  )
  return (await Promise.all(results)).flat()
}

export async function refreshAll(peers: readonly Runtime[]): Promise<void> {
  await onEach(peers, ({ ledger }) => ledger.refresh())
}

/** Resolves once the handover after the epoch `current` is over. */
export async function advanceEpoch(peers: readonly Runtime[], current: number): Promise<void> {
  if (peers.length === 0) return
  // A real epoch leaves members hours to fetch what they lack before it challenges them.
  await onEach(peers, ({ ledger, tasks }) =>
    atMost(STRAGGLERS_MS, tasks.signal, (signal) => ledger.membership.fulfil(Phase.HANDOVER, signal)),
  )
  for (const { ledger } of peers) if (ledger.epoch.number === current) ledger.membership.hurry()

  const isDone = ({ ledger: { epoch } }: Runtime): boolean =>
    epoch.number > current + 1 || (epoch.number > current && epoch.phase !== Phase.HANDOVER)
  await scoped(
    [],
    (signal) => Promise.race(peers.map((peer) => peer.ledger.updates.until(() => isDone(peer), signal))),
    EPOCH_DEADLINE,
  )
  await refreshAll(peers)
}

export async function settleAll(peers: readonly Runtime[]): Promise<void> {
  for (let round = 0, quietRounds = 0; round < MAX_ROUNDS; round++) {
    const outcomes = await onEach(peers, (peer) => peer.settle())
    quietRounds = sum(outcomes.map(({ changed }) => changed)) === 0 ? quietRounds + 1 : 0
    // A failed repair may still have left half a result, from which the next round goes on.
    if (quietRounds >= (outcomes.some(({ failed }) => failed > 0) ? 2 : 1)) return
  }
}
