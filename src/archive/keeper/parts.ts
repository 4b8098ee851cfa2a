import type { LRUCache } from 'lru-cache'
import { toHex } from '../../base/bytes.ts'
import type { Lease } from '../../generated/archive-state.ts'
import type { GroupName } from '../../generated/archive.ts'
import type { ServiceContext } from '../../ledger/service.ts'
import type { Group } from '../groups.ts'
import { leases } from '../ledger/records.ts'
import type { Locator } from '../locate.ts'
import type { Retriever } from '../retrieve.ts'
import type { Audits } from './audits.ts'
import type { FragmentStore } from './fragments.ts'

export interface KeeperParts extends ServiceContext {
  /** This peer's name among candidates. */
  self: string
  fragments: FragmentStore
  locator: Locator
  retriever: Retriever
  audits: Audits
  /** The groups that it is leaving, to make room. */
  parting: Set<string>
  /** The chunks that it has lately decoded, by group. */
  cache: LRUCache<string, Uint8Array>
}

export function groupUnder({ needed, wanted, fragmentBytes }: Lease, { lease, chunk }: GroupName): Group {
  return { lease, chunk, shape: { needed, wanted, fragmentBytes } }
}

/** The group, as long as its lease lasts. */
export function liveGroup({ ledger }: ServiceContext, name: GroupName): Group | undefined {
  const lease = leases.live(ledger.state, toHex(name.lease))
  return lease && groupUnder(lease, name)
}
