import type { ServiceContext } from '../../ledger/service.ts'
import type { Atlas } from '../atlas.ts'
import type { Inventory } from './inventory.ts'
import type { ChunkStore } from './store.ts'

export interface KeeperParts extends ServiceContext {
  readonly atlas: Atlas
  readonly store: ChunkStore
  readonly inventory: Inventory
}
