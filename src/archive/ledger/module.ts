import type { LedgerModule } from '../../ledger/module.ts'
import { buyLease, releaseLeases, useLeases } from './leasing.ts'
import { deleteArchive, publishArchive } from './owning.ts'
import { archives, leases } from './records.ts'

export const archiveModule: LedgerModule = {
  calls: [buyLease, useLeases, releaseLeases, publishArchive, deleteArchive],
  endBlock({ state }) {
    for (const table of [leases, archives]) table.sweep(state)
  },
}
