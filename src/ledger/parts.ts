import type { Clock } from '../base/clock.ts'
import type { Logger, Tasks } from '../base/tasks.ts'
import type { Signer } from '../crypto/signatures.ts'
import type { Network } from '../net/network.ts'
import type { Database } from '../store/database.ts'
import type { Chain } from './chain/chain.ts'

/** What every part of one peer's ledger works with. */
export interface Parts {
  readonly chain: Chain
  readonly database: Database
  readonly network: Network
  readonly signer: Signer
  readonly clock: Clock
  readonly tasks: Tasks
  readonly log: Logger
}
