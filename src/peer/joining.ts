import type { Multiaddr } from '@multiformats/multiaddr'
import { equalBytes } from '../base/bytes.ts'
import { ensure, hasCode, HoldfastError } from '../base/errors.ts'
import { retrying } from '../base/retry.ts'
import type { Settings } from '../generated/peer.ts'
import { getGenesis } from '../ledger/protocol.ts'
import { networkIdOf } from '../ledger/rules/genesis.ts'
import { isLocal, localAddress, parseAddress, transportOf } from '../net/addresses.ts'
import { Network, type NetworkOptions } from '../net/network.ts'
import { isCapped, type Tuning } from '../net/tuning.ts'

const EVERYWHERE = ['/ip4/0.0.0.0/tcp/0', '/ip4/0.0.0.0/udp/0/quic-v1']
const ANY_PORT = /(?<=\/(?:tcp|udp)\/)0(?=\/|$)/

/** A storage peer that is invited to a network on this machine stays on this machine. */
function defaultListen(bootstrap: readonly Multiaddr[]): string[] {
  if (!bootstrap.every(isLocal)) return EVERYWHERE
  return [...new Set(bootstrap.map(transportOf))].flatMap((transport) =>
    transport ? localAddress(transport) : [],
  )
}

/** Where a storage peer listens unless it is told. */
export function usualListen(saved: Settings, bootstrap: readonly Multiaddr[], tuning: Tuning): string[] {
  const usual = saved.listen.length > 0 ? saved.listen : defaultListen(bootstrap)
  const paceable = usual.filter((address) => transportOf(parseAddress(address)) !== 'quic')
  return isCapped(tuning) && paceable.length > 0 ? paceable : usual
}

/** Listens on the ports of last time if they are free, since those are the ones that other peers know. */
export async function startNetwork(
  options: Omit<NetworkOptions, 'listen'>,
  listen: readonly string[],
  saved: Settings,
): Promise<{ network: Network; bound: string[] }> {
  const startOn = (addresses: readonly string[]): Promise<Network> =>
    Network.start({ ...options, listen: addresses.map(parseAddress) })
  const asBefore = listen.map((address) => saved.bound[saved.listen.indexOf(address)] ?? address)
  if (asBefore.join() !== listen.join() && new Set(listen).size === listen.length) {
    try {
      return withPorts(await startOn(asBefore), asBefore)
    } catch (error) {
      if (!hasCode(error, 'UNAVAILABLE')) throw error
    }
  }
  return withPorts(await startOn(listen), listen)
}

function withPorts(network: Network, listen: readonly string[]): { network: Network; bound: string[] } {
  return { network, bound: listen.map((address) => withPickedPort(address, network.reach.ownAddresses)) }
}

function withPickedPort(address: string, listening: readonly Multiaddr[]): string {
  const protocolsOf = (of: Multiaddr): string =>
    of
      .getComponents()
      .slice(0, 2)
      .map(({ name }) => name)
      .join()
  const match = listening.find((candidate) => protocolsOf(candidate) === protocolsOf(parseAddress(address)))
  return address.replace(ANY_PORT, match?.getComponents()[1]?.value ?? '0')
}

/** Asks the invite's peers for the genesis whose hash is the network id. */
export async function fetchGenesis(
  network: Network,
  networkId: Uint8Array,
  addresses: readonly Multiaddr[],
): Promise<Uint8Array> {
  await network.reachBootstrap()
  const answers = addresses.map(async (address) => {
    const peer = await network.dialer.connectTo(address)
    // A peer that has only just started may not serve the ledger yet.
    const genesis = await retrying(['UNAVAILABLE'], 4, undefined, () => network.call(peer, getGenesis, null))
    ensure(
      equalBytes(networkIdOf(genesis), networkId),
      'INVALID_INPUT',
      "The invite's peers belong to another network; ask for a new invite",
    )
    return genesis
  })
  return Promise.any(answers).catch((cause: unknown) => {
    const errors: unknown[] = cause instanceof AggregateError ? cause.errors : []
    throw (
      errors.find((error) => hasCode(error, 'INVALID_INPUT')) ??
      new HoldfastError(
        'UNAVAILABLE',
        "None of the invite's peers gave the network's genesis; ask for a new invite",
        { cause },
      )
    )
  })
}
