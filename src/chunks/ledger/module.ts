import type { LedgerModule } from '../../ledger/module.ts'
import { currentEpoch } from '../../ledger/rules/committee.ts'
import { buyLease } from './leasing.ts'
import { deletePage, extendPage, publishPage } from './owning.ts'
import { files, leases, ownerships, pages } from './records.ts'
import { beginRound, callRound } from './rounds.ts'

export const chunksModule: LedgerModule = {
  calls: [buyLease, publishPage, extendPage, deletePage, callRound],
  endBlock({ state }) {
    for (const table of [leases, files, pages, ownerships]) table.sweep(state)
  },
  // The epoch's coin is a fresh beacon that costs no block.
  endEpoch: ({ state }) => beginRound(state, currentEpoch(state).coin),
}
