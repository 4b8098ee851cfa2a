import { Files } from '../../files/files.ts'
import type { KeyValue } from '../../kv/client/client.ts'
import type { Keeper, ServiceContext } from '../../ledger/service.ts'
import type { Logs } from '../../logs/client/logs.ts'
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
  keepers: Keeper[]
}

export function wireServices(context: ServiceContext, stores: boolean): Services {
  const classes = [blobs, chunks, archive].map((service) => service.client(context))
  return {
    files: new Files(classes, context),
    kv: kv.client(context),
    logs: logs.client(context),
    keepers: stores ? SERVICES.map((service) => service.keeper(context)) : [],
  }
}
