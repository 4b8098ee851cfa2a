import type { Lease } from '../ledger/expiry.ts'
import type { HaltMonitor } from '../ledger/halt-monitor.ts'
import { accountOf } from '../ledger/rules/accounts.ts'
import type { Keeper, ServiceContext } from '../ledger/service.ts'
import { peerIdOf } from '../net/peer-ids.ts'
import type { FolderMonitor } from './folder-monitor.ts'
import { byKind, describeEnding } from './lease-warnings.ts'
import type { Role } from './options.ts'

interface Watched extends ServiceContext {
  role: Role
  monitor: FolderMonitor
  haltMonitor: HaltMonitor
  keepers: readonly Keeper[]
  endingLeases: () => Lease[]
}

export const ADVICE_ON_PORTS =
  'forward its port on the router and open it in the firewall, or start it with --upnp'
const PAUSE_MS = 3000

export function warningsOf(peer: Watched): string[] {
  const { ledger, network, pieces, role, monitor, haltMonitor, endingLeases } = peer
  const { committee, genesis } = ledger
  const { strikes } = accountOf(ledger.state, network.self)
  const warnings = committee.dominantMembers.map(
    (member) =>
      `${peerIdOf(committee.keyOf(member)).toString()} holds ${committee.weightOf([member])} of ${genesis.shards} shards, and the network survives the loss of only ${committee.faults}; more peers should stake`,
  )
  if (strikes > 0)
    warnings.push(`This peer has failed its last ${strikes} storage challenge(s), and lost stake for each`)
  if (role === 'storage' && !ledger.membership.hasLeft && ledger.membership.lacksDeposit)
    warnings.push(
      `This peer is given no data until it has ${genesis.deposit} credits for its deposit; get them by transfer`,
    )
  if (network.reach.state === 'unreachable')
    warnings.push(`No other peer can reach this one; ${ADVICE_ON_PORTS}`)
  if (pieces.quota.diskRoom <= 0)
    warnings.push('The disk is full, so this peer takes no more data; free some space')
  warnings.push(...peer.keepers.flatMap((keeper) => keeper.warnings ?? []))
  warnings.push(...monitor.warnings, ...byKind(ledger, endingLeases()).map(describeEnding))
  return [...haltMonitor.warnings, ...warnings]
}

/** Logs each warning when it appears or changes, and when it ends. */
export function logWarnings(peer: Watched): void {
  const { log, tasks } = peer
  let logged: string[] = []
  const compare = (): void => {
    if (log.level === 'silent') return
    const warnings = warningsOf(peer)
    const topics = new Set(warnings.map(topicOf))
    for (const warning of logged)
      if (!topics.has(topicOf(warning))) log.warn({ ended: warning }, 'a warning has ended')
    for (const warning of warnings) if (!logged.includes(warning)) log.warn(warning)
    logged = warnings
  }
  tasks.spawn('logging warnings', compare)
  tasks.every(PAUSE_MS, 'logging warnings', compare)
}

/** A warning goes on while its first clause stays the same, but for the numbers. */
function topicOf(warning: string): string {
  return warning.replace(/[,;:].*/s, '').replace(/\b\d+\b/g, '')
}
