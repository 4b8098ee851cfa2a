import { afterAll, afterEach, beforeAll, expect } from 'vitest'
import { on } from '../../src/devnet/faults/fault.ts'
import { LocalDevnet } from '../../src/devnet/local-devnet.ts'
import { accountOf } from '../../src/ledger/rules/accounts.ts'
import { openUpload } from '../../src/upload/protocol.ts'
import { digest, seededBytes } from '../support/data.js'
import { joinAsClient } from '../support/devnet.js'

export const CLASSES = ['blob', 'chunks', 'archive']

let nextSeed = 0
export const freshBytes = (size) => seededBytes(size, `upload ${nextSeed++}`)

/** One devnet for a whole test file. Its peers are honest again after each test. */
export function sharedDevnet() {
  const shared = {}
  beforeAll(async () => (shared.net = await LocalDevnet.start({ peers: 6, committee: 4 })))
  afterEach(() => onEveryPeer(shared.net, () => []))
  afterAll(() => shared.net?.stop())
  return shared
}

/** A fresh client, with counts of what it has sent and paid. */
export async function joinWriter(net, { line = {}, ...options } = {}) {
  const peer = await joinAsClient(net, { line, ...options })
  const { ledger, signer } = peer.runtime
  const sent = (protocol) => peer.traffic()[protocol]?.sent ?? 0
  return {
    peer,
    toRelays: () => sent('upload-relay'),
    toHolders: () => sent('sliver-store') + sent('chunks') + sent('archive'),
    spent() {
      const { opened, allowance } = accountOf(ledger.state, signer.publicKey)
      return opened ? ledger.genesis.starterAllowance - allowance : 0
    },
    /** Puts new bytes, and has another peer read them. */
    async store(size, putOptions) {
      const bytes = freshBytes(size)
      const { id } = await peer.put(bytes, putOptions)
      expect(digest(await net.peers[1].getBytes(id))).toBe(digest(bytes))
    },
  }
}

export function onEveryPeer(net, incoming) {
  for (const inhabitant of net.inhabitants) inhabitant.conduct.extra = { incoming: incoming(inhabitant) }
}

/** Whichever relay is picked first gets the middleware. Returns the set of all that are picked. */
export function spoilFirstRelay(net, ...layers) {
  const picked = new Set()
  onEveryPeer(net, (inhabitant) => [
    on(openUpload, (request, next) => (picked.add(inhabitant), next(request))),
    ...layers.map(
      (layer) => (method, request, exchange, next) =>
        [...picked][0] === inhabitant ? layer(method, request, exchange, next) : next(request),
    ),
  ])
  return picked
}
