import { hasCode } from '../base/errors.ts'
import { Block } from '../generated/ledger.ts'
import type { Database } from '../store/database.ts'
import { Chain } from './chain/chain.ts'
import type { Rulebook } from './chain/rulebook.ts'
import { loadOwnCheckpoint } from './checkpoints.ts'

/** Whether the saved state is the one that the saved tip names. */
export async function isLedgerIntact(database: Database, rulebook: Rulebook): Promise<boolean> {
  try {
    return await new Chain(database, rulebook).isIntact()
  } catch {
    return false
  }
}

/** Works the state out again, from the checkpoint and the blocks that are left on disk. */
export async function restoreLedger(database: Database, rulebook: Rulebook): Promise<void> {
  await Chain.eraseState(database)
  const chain = new Chain(database, rulebook)
  try {
    if (chain.block(1) === undefined) await loadOwnCheckpoint(database, chain)
    for (let block; (block = chain.block(chain.height + 1)) !== undefined;) {
      chain.append(Block.decode(block))
      await chain.flush()
    }
  } catch (error) {
    // The rest comes from the network.
    if (!hasCode(error, 'INVALID_INPUT')) throw error
  }
  await chain.flush()
}
