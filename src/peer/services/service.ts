import type { EndingLeases } from '../../ledger/expiry.ts'
import type { LedgerModule } from '../../ledger/module.ts'
import type { Keeper, ServiceContext } from '../../ledger/service.ts'
import type { Forwarder } from '../../upload/relay/forwarder.ts'
import type { Database } from '../../store/database.ts'

/** How a peer wires in one service. */
export interface Service<Client> {
  /** Every peer runs it, since all hold the same ledger. */
  module: LedgerModule
  client(context: ServiceContext): Client
  /** Begins to watch for this peer's own leases that end soon. */
  leases(context: ServiceContext): EndingLeases
  /** Only storage peers run it. */
  keeper(context: ServiceContext): Keeper
  /** Its part in a storage peer's upload relay, if it keeps files. */
  forwarder?(context: ServiceContext): Forwarder
  /** Mends its records in an index that has lost writes, while no peer runs. */
  repair?(database: Database): Promise<void>
}
