import { distinctKeys, equalBytes, toHex } from '../base/bytes.ts'
import { shuffled } from '../base/lists.ts'
import { atMost } from '../base/signals.ts'
import { registrations, rolls } from '../ledger/rules/registry.ts'
import type { ServiceContext } from '../ledger/service.ts'

/** Some may be gone, or of 0.1.0. */
const MEASURED_AGAINST = 3
const MEASURING_MS = 3000

function stays({ ledger }: ServiceContext, peer: Uint8Array): boolean {
  return registrations.get(ledger.state, toHex(peer))?.left === false
}

function connectedStoragePeers(context: ServiceContext): Uint8Array[] {
  return shuffled(context.network.neighbours().filter((peer) => stays(context, peer)))
}

/** The other storage peers in random order, those that are connected first. */
export function storagePeers(context: ServiceContext): Uint8Array[] {
  const { state, epoch } = context.ledger
  const enrolled = [...rolls.all(state, epoch.number), ...rolls.all(state, epoch.number - 1)]
  return distinctKeys([...connectedStoragePeers(context), ...shuffled(enrolled)]).filter(
    (peer) => stays(context, peer) && !equalBytes(peer, context.network.self),
  )
}

/** This peer's upload rate in bytes a second, if it can be had in a few seconds. */
export function measureUploadRate(
  context: ServiceContext,
  signal: AbortSignal,
  peers = connectedStoragePeers(context),
): Promise<number | undefined> {
  const { network } = context
  const measure = (limited: AbortSignal): Promise<number | undefined> =>
    network.uploadRate(peers.slice(0, MEASURED_AGAINST), limited)
  return atMost(MEASURING_MS + 8 * network.line.rttMs, signal, measure, network.line.after)
}
