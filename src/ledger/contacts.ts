import type { Multiaddr } from '@multiformats/multiaddr'
import { equalBytes, toHex } from '../base/bytes.ts'
import { shuffled } from '../base/lists.ts'
import { parseAddress } from '../net/addresses.ts'
import type { Parts } from './parts.ts'
import { registrations } from './rules/registry.ts'
import type { State } from './state.ts'

const CHECK_MS = 2000
/** Enough members for gossip to reach a peer that is none itself. */
const MEMBERS_FOR_OTHERS = 4

export function listedAddresses(state: State, peer: Uint8Array): Multiaddr[] {
  return (registrations.get(state, toHex(peer))?.addresses ?? []).flatMap((address) => {
    try {
      return parseAddress(address)
    } catch {
      // The ledger takes any multiaddr, also of transports that this version lacks.
      return []
    }
  })
}

/** Keeps a member connected to all the others, and any other peer to a few of them. */
export function keepContact({ chain, network, tasks }: Parts): void {
  const connect = (): void => {
    const { committee } = chain
    const connected = new Set(network.neighbours().map(toHex))
    const others = committee.members.map(({ key }) => key).filter((key) => !equalBytes(key, network.self))
    const missing = others.filter((key) => !connected.has(toHex(key)))
    const wanted = committee.indexOf(network.self) === undefined ? MEMBERS_FOR_OTHERS : others.length
    for (const key of shuffled(missing).slice(0, Math.max(0, wanted - (others.length - missing.length)))) {
      tasks.spawn('dialling a member', (signal) => network.dialer.connect(key, signal))
    }
    if (connected.size === 0)
      tasks.spawn('dialling the bootstrap peers', (signal) => network.reachBootstrap(signal))
  }
  chain.updates.listen(({ epochChanged }) => epochChanged && connect())
  tasks.every(CHECK_MS, 'keeping contact', connect)
  connect()
}
