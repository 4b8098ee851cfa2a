import { pino } from 'pino'
import { LocalDevnet } from '../../src/devnet/local-devnet.ts'
import { createPeer } from '../../src/index.ts'
import { stoppedAfterTest } from './cleanup.js'
import { createPeerBehind } from './line.js'

// HOLDFAST_LOG=debug shows what the peers of a failing test do.
const logger = pino({ level: process.env.HOLDFAST_LOG ?? 'error', base: undefined })

/** Stops when the test ends. `net.at(i)` gives a peer's insides (`running`) and its `conduct`. */
export function startDevnet(options = {}) {
  return stoppedAfterTest(LocalDevnet.start({ logger, ...options }))
}

/** A peer from outside the devnet, which holds nothing. With `line`, it is as `createPeerBehind` gives it. */
export function joinAsClient(net, { line, ...options } = {}) {
  const all = { join: net.invite, logger, ...options }
  return stoppedAfterTest(line === undefined ? createPeer(all) : createPeerBehind(line, all))
}

/** The index of the peer that leads the ledger now, as a running peer sees it. */
export function leaderOf(net) {
  const { leader } = net.inhabitants.find(({ runtime }) => runtime).peer.info()
  return net.peers.findIndex(({ id }) => id === leader)
}

/** The indexes of all the peers but these. */
export function othersThan(net, ...indexes) {
  return [...net.peers.keys()].filter((index) => !indexes.includes(index))
}
