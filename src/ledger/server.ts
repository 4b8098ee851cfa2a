import type { Run, Tip } from '../generated/ledger.ts'
import { isTimely, parseTransaction } from './chain/transactions.ts'
import type { Checkpoints } from './checkpoints.ts'
import type { Follower } from './follower.ts'
import type { Parts } from './parts.ts'
import {
  announce,
  BATCH_BYTES,
  getBlocks,
  getGenesis,
  getHandovers,
  getStatePage,
  getTip,
  MAX_RUN_LENGTH,
  submit,
} from './protocol.ts'
import type { Voter } from './voter.ts'

interface Served {
  genesisBytes: Uint8Array
  checkpoints: Checkpoints
  follower: Follower
  voter: Voter
}

const LOCKED_WAIT_MS = 1000

/** Answers the `ledger` protocol. */
export async function serveLedger({ chain, network }: Parts, served: Served): Promise<void> {
  const { checkpoints, follower, voter } = served
  const tip = (): Tip => ({ height: chain.height, checkpointHeight: checkpoints.height, announces: true })

  await network.serve(getGenesis, () => served.genesisBytes)
  await network.serve(announce, ({ height }, { peer }) => {
    follower.hint(peer, height)
    return null
  })
  await network.serve(getBlocks, ({ from }) => runOf(from, (height) => chain.block(height)))
  await network.serve(getHandovers, ({ from }) => runOf(from, (epoch) => chain.handover(epoch)))
  await network.serve(getStatePage, (request) => checkpoints.page(request))

  await network.serve(getTip, async (_, { signal }) => {
    // Any quorum includes an honest member that precommitted the last final block. If it has not
    // seen that block become final yet, waiting for it keeps the quorum's answer from being stale.
    if (voter.locked) await chain.reachesWithin(chain.height + 1, LOCKED_WAIT_MS, signal)
    return tip()
  })

  await network.serve(submit, async ({ transaction: bytes, height }, { peer, signal }) => {
    const transaction = parseTransaction(bytes)
    await follower.reach(height, peer, signal)
    voter.admit(transaction)
    const isPending = (): boolean => isTimely(chain.state, transaction, chain.height + 1)
    await chain.updates.until(() => !isPending(), signal)
    await chain.flush()
    return tip()
  })
}

function runOf(from: number, itemAt: (position: number) => Uint8Array | undefined): Run {
  const items: Uint8Array[] = []
  for (let bytes = 0; bytes < BATCH_BYTES && items.length < MAX_RUN_LENGTH;) {
    const item = itemAt(from + items.length)
    if (item === undefined) break
    items.push(item)
    bytes += item.length
  }
  return { items }
}
