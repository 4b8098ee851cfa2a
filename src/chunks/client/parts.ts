import type { ServiceContext } from '../../ledger/service.ts'
import type { Atlas } from '../atlas.ts'
import type { Lookups } from './lookups.ts'

export interface ClientParts extends ServiceContext {
  readonly atlas: Atlas
  readonly lookups: Lookups
}
