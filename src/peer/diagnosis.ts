import { describeAttendance } from '../ledger/delivery.ts'
import type { Attendance } from '../ledger/follower.ts'
import { splitAddress } from '../net/dial-back.ts'
import type { Reachability } from '../net/reach.ts'
import { infoOf } from './info.ts'
import type { Runtime } from './runtime.ts'
import { ADVICE_ON_PORTS } from './warnings.ts'

export interface Finding {
  check: string
  verdict: 'ok' | 'warning' | 'problem'
  /** What was found, and unless it is fine, what to do. */
  detail: string
}

type Outcome = [Finding['verdict'], string]

const REACHABILITY: Record<Reachability, Outcome> = {
  direct: ['ok', 'other peers dial it directly'],
  local: ['ok', 'its network lives on this machine'],
  outbound: ['ok', 'a client dials others, and needs no open port'],
  unknown: ['warning', 'no other peer has tried to dial it; ask again once one is connected'],
  relayed: ['warning', `it is reached only through relays, which is slow and costs them; ${ADVICE_ON_PORTS}`],
  unreachable: ['problem', `no peer can dial it, and none relays for it; ${ADVICE_ON_PORTS}`],
}

/** Tries the network now, rather than reporting what was last known. */
export async function diagnose(runtime: Runtime, signal: AbortSignal): Promise<Finding[]> {
  const { ledger, network, pieces, role } = runtime
  const attendance = await ledger.refresh(signal)
  await Promise.all([network.reach.check(signal), pieces.quota.measure()])
  const { connections, reachability, committee, warnings } = infoOf(runtime)
  const ports = new Set(network.reach.ownAddresses.map((address) => splitAddress(address).port))
  const [verdict, detail] = REACHABILITY[reachability]
  const outcomes: Record<string, Outcome> = {
    connections: judgeConnections(
      connections,
      committee.length,
      network.maxConnections,
      attendance.answering,
    ),
    ledger: judgeLedger(runtime, attendance),
    reachability: [verdict, verdict === 'ok' ? detail : `${detail} (it listens on ${[...ports].join(', ')})`],
    ...(await examineAids(runtime, signal)),
    ...(role === 'storage' && { registration: judgeRegistration(runtime), capacity: judgeCapacity(runtime) }),
  }
  return [
    ...Object.entries(outcomes).map(([check, [verdict, detail]]) => ({ check, verdict, detail })),
    ...warnings
      .filter((warning) => !warning.endsWith(ADVICE_ON_PORTS))
      .map((detail) => ({ check: 'status', verdict: 'warning' as const, detail })),
  ]
}

function judgeLedger({ ledger, haltMonitor }: Runtime, attendance: Attendance): Outcome {
  if (attendance.answering < attendance.quorum)
    return [
      'problem',
      `${describeAttendance(attendance)}; check this machine's connection, or wait for the committee`,
    ]
  if (haltMonitor.warnings.length > 0) return ['problem', 'its members answer, but too few of them can vote']
  if (!ledger.recovery.isComplete)
    return ['problem', `since its repair it waits for ${ledger.recovery.waitingFor}`]
  return ['ok', `up to date, at block ${ledger.height}`]
}

/** Only a warning, since `reachability` and `connections` tell whether the peer does without. */
async function examineAids({ network }: Runtime, signal: AbortSignal): Promise<Record<string, Outcome>> {
  const outcomes: Record<string, Outcome> = {}
  for (const [name, examine] of network.reach.aids) {
    const { works, detail } = await examine(signal)
    outcomes[name] = [works ? 'ok' : 'warning', detail]
  }
  return outcomes
}

function judgeConnections(count: number, members: number, most: number, shardsAnswering: number): Outcome {
  if (most < members + 2)
    return ['warning', `${most} are too few for a committee of ${members}; raise --max-connections`]
  if (count > 0 || shardsAnswering > 0) return ['ok', `${count} peer(s)`]
  return ['problem', 'none; check the connection, or start it with --join and a new invite']
}

function judgeRegistration({ ledger, handover }: Runtime): Outcome {
  const { state, waitingFor } = handover.status
  if (state === 'left') return ['ok', 'it has left, and may be stopped for good']
  if (state === 'leaving') return ['warning', `it is leaving, and waits for ${waitingFor.join('; ')}`]
  if (state === 'returning') return ['warning', `it is coming back, and waits for ${waitingFor.join('; ')}`]
  if (ledger.membership.hasLeft)
    return ['problem', 'this identity has left; `holdfast leave --cancel` brings it back']
  if (ledger.membership.isRegistered) return ['ok', `registered for epoch ${ledger.epoch.number}`]
  const { deposit } = ledger.genesis
  const need =
    deposit > 0
      ? `a balance of ${deposit} credits for its deposit`
      : 'a proof of work and a ledger that takes writes'
  return ['problem', `not registered yet, so it is given no data; that takes ${need}`]
}

function judgeCapacity({ pieces, handover }: Runtime): Outcome {
  const { state, remaining, waitingFor } = handover.status
  if (state === 'shrinking')
    return ['warning', `${remaining} bytes over; it waits for ${waitingFor.join('; ')}`]
  if (pieces.quota.diskRoom <= 0)
    return ['problem', 'the disk is full; free some space, and it goes on by itself']
  if (pieces.capacity === Infinity) return ['ok', 'no limit but the disk; --capacity sets one']
  const share = `${Math.round((100 * pieces.quota.used) / Math.max(1, pieces.capacity))}% used`
  if (pieces.quota.used > 0.95 * pieces.capacity)
    return ['warning', `${share}; \`holdfast capacity SIZE\` raises it`]
  return pieces.capacity - pieces.quota.used > pieces.quota.diskRoom
    ? ['warning', `${share}, but the disk will be full first; free some space, or lower it`]
    : ['ok', share]
}
