import { isPrivate } from '@libp2p/utils'
import { multiaddr, type Multiaddr } from '@multiformats/multiaddr'
import { HoldfastError } from '../base/errors.ts'

export type TransportName = 'tcp' | 'quic' | 'memory'

const MAX_RELAYED_ADDRESSES = 8
/** A peer id in an address takes time to decode that grows with the square of its length. */
export const MAX_ADDRESS_LENGTH = 512

export function parseAddress(text: string): Multiaddr {
  try {
    const address = text.length <= MAX_ADDRESS_LENGTH ? multiaddr(text) : undefined
    if (address && transportOf(address) !== undefined) return address
  } catch {
    // Reported below, with an example.
  }
  throw new HoldfastError(
    'INVALID_INPUT',
    `"${text.slice(0, MAX_ADDRESS_LENGTH)}" is not an address like /ip4/127.0.0.1/tcp/4001 or /ip4/127.0.0.1/udp/4001/quic-v1`,
  )
}

export function parsedIfValid(text: string): Multiaddr[] {
  try {
    return [multiaddr(text)]
  } catch {
    return []
  }
}

export function transportOf(address: Multiaddr): TransportName | undefined {
  const names = address.getComponents().map(({ name }) => name)
  if (names.includes('memory')) return 'memory'
  if (names.includes('quic-v1')) return 'quic'
  return names.includes('tcp') ? 'tcp' : undefined
}

/** Whether traffic to `address` stays on this machine. */
export function isLocal(address: Multiaddr): boolean {
  return /^\/(memory\/|ip4\/127\.|ip6\/::1\/)/.test(address.toString())
}

/** Whether `address` is on the internet, rather than behind a router. A name counts as that. */
export function isPublic(address: Multiaddr): boolean {
  return transportOf(address) !== 'memory' && !isPrivate(address)
}

export function isRelayed(address: Multiaddr): boolean {
  return address.toString().includes('/p2p-circuit')
}

/** An address on this machine, with a port that is picked when listening starts. */
export function localAddress(transport: TransportName): string {
  if (transport === 'memory') return `/memory/${crypto.randomUUID()}`
  return transport === 'tcp' ? '/ip4/127.0.0.1/tcp/0' : '/ip4/127.0.0.1/udp/0/quic-v1'
}

export function withoutPeerId(address: Multiaddr): Multiaddr {
  return address.getComponents().at(-1)?.name === 'p2p' ? address.decapsulateCode(421) : address
}

/** What a peer tells others of its addresses. Behind a relay, its own would only make them wait. */
export function addressesToTell(addresses: Multiaddr[]): Multiaddr[] {
  const relayed = addresses.filter((address) => isRelayed(address) && !isLocal(address))
  if (relayed.length > 0) return relayed.slice(0, MAX_RELAYED_ADDRESSES)
  // libp2p lists confirmed outside addresses last, and the registry takes the first few.
  return addresses.toReversed().sort((a, b) => Number(isLocal(a)) - Number(isLocal(b)))
}
