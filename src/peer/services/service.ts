import type { LedgerModule } from '../../ledger/module.ts'
import type { Keeper, ServiceContext } from '../../ledger/service.ts'

/** How a peer wires in one service. `Reach` is what its client needs from the other services. */
export interface Service<Client, Reach = void> {
  /** Every peer runs it, since all hold the same ledger. */
  module: LedgerModule
  client(context: ServiceContext, reach: Reach): Client
  /** Only storage peers run it. */
  keeper(context: ServiceContext, reach: Reach): Keeper
}
