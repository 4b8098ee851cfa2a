import type { ServiceContext } from '../../ledger/service.ts'
import type { Embargo } from './embargo.ts'
import type { SliverStore } from './slivers.ts'

/** What every part of a member's blob keeper works with. */
export interface KeeperParts extends ServiceContext {
  readonly slivers: SliverStore
  readonly embargo: Embargo
}
