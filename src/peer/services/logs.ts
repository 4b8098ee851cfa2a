import { Logs } from '../../logs/client/logs.ts'
import { LogKeeper } from '../../logs/keeper/keeper.ts'
import { reindexLogs } from '../../logs/keeper/reindex.ts'
import { logsModule } from '../../logs/ledger/module.ts'
import { HISTORY_CALLS, withHistory } from './log-history.ts'
import type { Service } from './service.ts'

export const logs: Service<Logs> = {
  module: logsModule(HISTORY_CALLS),
  client: (context) => new Logs(withHistory(context)),
  keeper: (context) => new LogKeeper(withHistory(context)),
  repair: reindexLogs,
}
