import { toHex } from '../base/bytes.ts'
import { didOf } from '../crypto/did.ts'
import { listedAddresses } from '../ledger/contacts.ts'
import { accountOf } from '../ledger/rules/accounts.ts'
import { withoutPeerId } from '../net/addresses.ts'
import { peerIdOf } from '../net/peer-ids.ts'
import type { Reachability } from '../net/reach.ts'
import type { Offence } from '../net/reputation.ts'
import type { HandoverStatus } from './handover.ts'
import { formatInvite } from './invite.ts'
import type { Role } from './options.ts'
import type { Runtime } from './runtime.ts'
import { warningsOf } from './warnings.ts'

export interface MemberInfo {
  id: string
  stake: number
  shards: number[]
  /** Whether this peer has a connection to it, or is it. */
  connected: boolean
}

/** A peer and its network, as that peer sees them now. */
export interface PeerInfo {
  id: string
  /** Its name in logs. */
  did: string
  role: Role
  addresses: string[]
  networkId: string
  height: number
  epoch: {
    number: number
    phase: 'handover' | 'open' | 'closing' | 'challenge'
    startedAt: number
    lengthMs: number
  }
  leader: string
  shards: number
  committee: MemberInfo[]
  connections: number
  reachability: Reachability
  /** The peers that it throttles, or has banned until a time in milliseconds since 1970. */
  sanctions: { id: string; offence: Offence; bannedUntil?: number }[]
  handover: HandoverStatus
  credits: { balance: number; allowance: number; stake: number; unstaking: number; deposit: number }
  /** `bytes` of others' data, in a folder that takes `onDisk`. `capacity` bounds the latter, or is `null`. */
  storage: { bytes: number; pieces: number; onDisk: number; capacity: number | null }
  warnings: string[]
}

const OTHER_MEMBERS_IN_INVITE = 3

const nameOf = (key: Uint8Array): string => peerIdOf(key).toString()

export function infoOf(runtime: Runtime): PeerInfo {
  const { ledger, network, pieces, signer, role, handover } = runtime
  const { committee, epoch, genesis } = ledger
  const reachable = new Set([network.self, ...network.neighbours()].map(toHex))
  const { balance, allowance, stake, unstaking, deposit } = accountOf(ledger.state, network.self)
  return {
    id: nameOf(network.self),
    did: didOf(network.self),
    role,
    addresses: network.node.getMultiaddrs().map(String),
    networkId: toHex(signer.networkId),
    height: ledger.height,
    epoch: {
      number: epoch.number,
      phase: epoch.phase.toLowerCase() as PeerInfo['epoch']['phase'],
      startedAt: epoch.startedAt,
      lengthMs: genesis.epochMs,
    },
    leader: nameOf(committee.keyOf(ledger.chain.election.term.leader)),
    shards: genesis.shards,
    committee: committee.record.members.map(({ key, stake, shards }) => ({
      id: nameOf(key),
      stake,
      shards: [...shards],
      connected: reachable.has(toHex(key)),
    })),
    connections: reachable.size - 1,
    reachability: network.reach.state,
    sanctions: network.reputation
      .sanctions()
      .map(({ peer, ...sanction }) => ({ id: nameOf(peer), ...sanction })),
    handover: handover.status,
    credits: { balance, allowance, stake, unstaking, deposit },
    storage: {
      onDisk: pieces.quota.used,
      bytes: pieces.usage.bytes,
      pieces: pieces.usage.count,
      capacity: Number.isFinite(pieces.capacity) ? pieces.capacity : null,
    },
    warnings: warningsOf(runtime),
  }
}

/** Names this peer and a few members, so that it still works when one of them is gone. */
export function inviteOf({ ledger, network, signer }: Runtime): string {
  const members = network.neighbours().filter((key) => ledger.committee.indexOf(key) !== undefined)
  const others = members
    .slice(0, OTHER_MEMBERS_IN_INVITE)
    .flatMap((key) =>
      listedAddresses(ledger.state, key).map((address) =>
        withoutPeerId(address).encapsulate(`/p2p/${nameOf(key)}`),
      ),
    )
  return formatInvite({
    networkId: signer.networkId,
    addresses: [...network.node.getMultiaddrs(), ...others],
  })
}
