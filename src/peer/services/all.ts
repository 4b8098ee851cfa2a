import { Files } from '../../files/files.ts'
import type { Keeper, ServiceContext } from '../../ledger/service.ts'
import { blobs } from './blobs.ts'

export const LEDGER_MODULES = [blobs].map(({ module }) => module)

export interface Services {
  files: Files
  keepers: Keeper[]
}

export function wireServices(context: ServiceContext, stores: boolean): Services {
  const files = new Files([blobs.client(context)], context.ledger, context.tasks.signal)
  return { files, keepers: stores ? [blobs.keeper(context)] : [] }
}
