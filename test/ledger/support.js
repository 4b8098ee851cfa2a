import { randomBytes } from 'node:crypto'
import { expect } from 'vitest'
import { range } from '../../src/base/lists.ts'
import { transfer } from '../../src/ledger/rules/accounts.ts'
import { joinAsClient, startDevnet } from '../support/devnet.js'

export const SLOWLY = { timeout: 60_000 }
export const small = { peers: 4, shards: 4 }
export const heightOf = (peer) => peer.info().height

/** Pays so many new accounts, each of which adds about 65 bytes to a block and 75 to the state. */
export function payStrangers({ ledger }, count) {
  return Promise.all(range(count).map(() => ledger.submit(transfer, { to: randomBytes(32), amount: 1 })))
}

/** The bytes of the chain's blocks above `height`. */
export function blockBytesAbove({ ledger: { chain } }, height) {
  return range(chain.height - height).reduce((bytes, at) => bytes + chain.block(height + at + 1).length, 0)
}

export async function fundedClient(net, line) {
  const client = await joinAsClient(net, { line })
  await net.peers[0].transfer(client.id, 100_000)
  await client.transfer(net.peers[0].id, 1)
  return client
}

export async function expectPaidOnceAcross(outage) {
  const net = await startDevnet(small)
  const client = await fundedClient(net, { rttMs: 100 })
  const balance = () => net.peers[1].info().credits.balance
  const before = balance()
  const paying = client.transfer(net.peers[1].id, 7)
  // The transaction has taken effect, and its receipt has yet to come.
  await expect.poll(balance, { ...SLOWLY, interval: 5 }).toBe(before + 7)
  client.emulatedLine.cut(outage)
  await expect.poll(() => client.runtime.network.line.isCut, SLOWLY).toBe(true)
  client.emulatedLine.restore()
  await paying
  await net.refresh()
  expect(balance()).toBe(before + 7)
}
