import type { LedgerModule } from '../../ledger/module.ts'
import { reportOffence } from './audits.ts'
import { type HistoryCalls, recordTerm } from './checkpoints.ts'
import { createLog, extendLog, retireLog } from './leases.ts'
import { checkpoints, logs, penalties } from './records.ts'
import { registerIdentity, registerSchema } from './registry.ts'
import { noteLeavers } from './roll.ts'

export function logsModule({ keepTerm, renewTerm }: HistoryCalls): LedgerModule {
  return {
    calls: [
      registerIdentity,
      registerSchema,
      createLog,
      extendLog,
      retireLog,
      recordTerm,
      keepTerm,
      renewTerm,
      reportOffence,
    ],
    endBlock({ state }) {
      for (const table of [logs, checkpoints, penalties]) table.sweep(state)
    },
    endEpoch: ({ state }) => noteLeavers(state),
  }
}
