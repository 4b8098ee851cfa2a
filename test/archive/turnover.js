// What the tests and the benchmark share. It imports no product code, since one runs src/ and the other dist/.
import assert from 'node:assert'
import { collect } from '../support/data.js'

const CROWD = 17

export const running = (net) => net.inhabitants.filter(({ runtime }) => runtime !== undefined)
export const fragmentKeys = ({ running }) => collect(running.pieces.keys({ prefix: 'archive/' }))
export const keeperOf = ({ running }) =>
  running.keepers.find((each) => each.constructor.name === 'ArchiveKeeper')
export const roundOf = (peer) => keeperOf(peer).settle(peer.running.tasks.signal)

/** The indexes of the running peers that hold each fragment key, which names a group. */
export async function holdersByGroup(net) {
  const groups = new Map()
  for (const peer of running(net)) {
    for (const key of await fragmentKeys(peer)) groups.set(key, [...(groups.get(key) ?? []), peer.index])
  }
  return groups
}

export async function destroyGroup(net, key) {
  await Promise.all(running(net).map((peer) => peer.running.pieces.delete(key)))
}

/**
 * One holder of each group runs a round, as the first whose grace period ends would. If all did, as in
 * `net.settle()`, every pair of peers would connect, and that is most of a large devnet's cost.
 */
export async function mend(net, watchers = running(net)) {
  let unwatched = [...(await holdersByGroup(net)).keys()]
  while (unwatched.length > 0) {
    const heldBy = (peer) => unwatched.filter((key) => peer.running.pieces.has(key)).length
    const [watcher] = watchers.toSorted((a, b) => heldBy(b) - heldBy(a))
    assert(heldBy(watcher) > 0)
    unwatched = unwatched.filter((key) => !watcher.running.pieces.has(key))
    // It may not have heard of the last newcomers yet, and `net.settle()` catches up first too.
    await watcher.running.ledger.refresh()
    await roundOf(watcher)
  }
}

/**
 * Stops these peers, which hand nothing over, and adds as many. With `signOff` they first leave the registry,
 * which spares every newcomer a dial to each. If peer 0 is among them, the ledger gets a new committee.
 */
export async function replace(net, indexes, { signOff = false } = {}) {
  let lacking = indexes.length
  if (indexes.includes(0)) {
    await Promise.all([net.addPeer({ stake: 1000 }), net.peers[0].unstake(1000)])
    await net.nextEpoch()
    lacking--
  }
  if (signOff) await Promise.all(indexes.map((index) => leaveRegistry(net.at(index).running)))
  await Promise.all(indexes.map((index) => net.stopPeer(index)))
  // Together their registrations share blocks, but too many handshakes at once would time out.
  for (; lacking > 0; lacking -= CROWD)
    await Promise.all(Array.from({ length: Math.min(CROWD, lacking) }, () => net.addPeer()))
}

function leaveRegistry({ ledger, tasks }) {
  ledger.membership.leave()
  return ledger.updates.until(() => !ledger.membership.isListed, tasks.signal)
}
