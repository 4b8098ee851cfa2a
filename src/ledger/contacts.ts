import type { Multiaddr } from '@multiformats/multiaddr'
import { equalBytes, toHex } from '../base/bytes.ts'
import { Changes } from '../base/changes.ts'
import { shuffled } from '../base/lists.ts'
import { parseAddress } from '../net/addresses.ts'
import type { Parts } from './parts.ts'
import { registrations, rolls } from './rules/registry.ts'
import type { State } from './state.ts'

const CHECK_MS = 2000
/** Enough members for gossip to reach a peer that is none itself. */
const MEMBERS_FOR_OTHERS = 4
const STRANGERS_WHEN_ALONE = 4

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

/** An epoch's roll fills slowly, so the last one's counts too. */
function knownPeers({ state, epoch }: Parts['chain']): Uint8Array[] {
  return [...rolls.all(state, epoch.number), ...rolls.all(state, epoch.number - 1)]
}

/** Keeps a member connected to all the others, and any other peer to a few of them. */
export function keepContact({ chain, network, tasks }: Parts): void {
  const dialSome = (peers: Uint8Array[], count: number): void => {
    if (count <= 0) return
    const listed = peers.filter(
      (key) => !equalBytes(key, network.self) && listedAddresses(chain.state, key).length > 0,
    )
    for (const key of shuffled(listed).slice(0, count))
      tasks.spawn('dialling a peer', (signal) => network.dialer.connect(key, signal))
  }
  const survey = (): { missing: Uint8Array[]; lacking: number; isAlone: boolean } => {
    const { committee } = chain
    const connected = new Set(network.neighbours().map(toHex))
    const others = committee.members.map(({ key }) => key).filter((key) => !equalBytes(key, network.self))
    const missing = others.filter((key) => !connected.has(toHex(key)))
    const wanted = committee.indexOf(network.self) === undefined ? MEMBERS_FOR_OTHERS : others.length
    const lacking = Math.min(missing.length, wanted - (others.length - missing.length))
    return { missing, lacking, isAlone: connected.size === 0 }
  }
  const connect = (): void => {
    const { missing, lacking, isAlone } = survey()
    dialSome(missing, lacking)
    if (isAlone) tasks.spawn('dialling the bootstrap peers', (signal) => network.reachBootstrap(signal))
  }
  const isShort = (): boolean => {
    const { lacking, isAlone } = survey()
    return lacking > 0 || isAlone
  }
  const losses = new Changes()
  network.dialer.isListed = (peer) => registrations.get(chain.state, toHex(peer)) !== undefined
  network.reputation.isVital = (peer) => chain.committee.indexOf(peer) !== undefined
  network.line.needsOthers = () => !chain.committee.isQuorum([chain.committee.indexOf(network.self) ?? -1])
  network.node.addEventListener('peer:disconnect', () => losses.announce())
  chain.updates.listen(({ epochChanged }) => {
    if (!epochChanged) return
    connect()
    losses.announce()
  })
  tasks.every(CHECK_MS, 'keeping contact', async (signal) => {
    await losses.until(isShort, signal)
    // The invite's peers and the committee that this peer last knew may all be gone.
    if (survey().isAlone) dialSome(knownPeers(chain), STRANGERS_WHEN_ALONE)
    connect()
  })
  connect()
}
