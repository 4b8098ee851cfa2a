import { Files } from '../../files/files.ts'
import type { KeyValue } from '../../kv/client/client.ts'
import type { EndingLeases } from '../../ledger/expiry.ts'
import type { Keeper, ServiceContext } from '../../ledger/service.ts'
import type { Logs } from '../../logs/client/logs.ts'
import type { UploadMode } from '../../upload/modes.ts'
import { UploadRelay } from '../../upload/relay/relay.ts'
import type { Database } from '../../store/database.ts'
import { archive } from './archive.ts'
import { blobs } from './blobs.ts'
import { chunks } from './chunks.ts'
import { kv } from './kv.ts'
import { logs } from './logs.ts'

const SERVICES = [blobs, chunks, archive, kv, logs]

export const LEDGER_MODULES = SERVICES.map(({ module }) => module)

export interface Services {
  files: Files
  kv: KeyValue
  logs: Logs
  endingLeases: EndingLeases
  keepers: Keeper[]
  /** Every storage peer is one. */
  uploadRelay: UploadRelay | undefined
}

export function wireServices(context: ServiceContext, stores: boolean, upload?: UploadMode): Services {
  const classes = [blobs, chunks, archive].map((service) => service.client(context))
  const watches = SERVICES.map((service) => service.leases(context))
  return {
    files: new Files(classes, context, upload),
    kv: kv.client(context),
    logs: logs.client(context),
    endingLeases: () => watches.flatMap((watch) => watch()),
    keepers: stores ? SERVICES.map((service) => service.keeper(context)) : [],
    uploadRelay: stores
      ? new UploadRelay(
          context,
          SERVICES.flatMap((service) => service.forwarder?.(context) ?? []),
        )
      : undefined,
  }
}

export async function repairServices(database: Database): Promise<void> {
  for (const service of SERVICES) await service.repair?.(database)
}
