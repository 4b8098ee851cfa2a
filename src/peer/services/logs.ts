import { equalBytes, fromBase64Url } from '../../base/bytes.ts'
import { present } from '../../base/errors.ts'
import { watchLeases } from '../../ledger/expiry.ts'
import { Logs } from '../../logs/client/logs.ts'
import { formatLogId } from '../../logs/ids.ts'
import { LogKeeper } from '../../logs/keeper/keeper.ts'
import { reindexLogs } from '../../logs/keeper/reindex.ts'
import { logsModule } from '../../logs/ledger/module.ts'
import { logs as records, ownerOf } from '../../logs/ledger/records.ts'
import { HISTORY_CALLS, withHistory } from './log-history.ts'
import type { Service } from './service.ts'

export const logs: Service<Logs> = {
  module: logsModule(HISTORY_CALLS),
  client: (context) => new Logs(withHistory(context)),
  leases: (context) =>
    watchLeases(context, records, '', ({ charter, retired, endEpoch }, key) =>
      !retired && equalBytes(ownerOf(present(charter)), context.signer.publicKey)
        ? { kind: 'log', label: formatLogId(present(fromBase64Url(key))), endEpoch }
        : undefined,
    ),
  keeper: (context) => new LogKeeper(withHistory(context)),
  repair: reindexLogs,
}
