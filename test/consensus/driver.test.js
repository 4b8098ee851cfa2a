import { setImmediate as nextTurn } from 'node:timers/promises'
import { expect, it } from 'vitest'
import { range } from '../../src/base/lists.ts'
import { Driver } from '../../src/consensus/driver.ts'
import { Voters } from '../../src/consensus/voters.ts'
import { hash } from '../../src/crypto/hash.ts'
import { keyPairFromSeed } from '../../src/crypto/keys.ts'
import { Signer } from '../../src/crypto/signatures.ts'

it('never sends a vote whose save failed, not even as a repeat after sitting again', async () => {
  const chain = new Uint8Array(32)
  const signers = range(4).map(() => new Signer(keyPairFromSeed(), chain))
  const voters = new Voters(
    0,
    signers.map(({ publicKey }) => ({ key: publicKey, weight: 1, stake: 1 })),
  )
  const values = { idOf: (value) => hash(value), create: () => Uint8Array.of(1), accepts: () => true }
  const seat = { chain, height: 1, voters, self: 0, leader: 0, signer: signers[0], values }
  const [timers, sent] = [[], []]
  let isDiskFull = true
  const driver = new Driver({
    save: () => (isDiskFull ? Promise.reject(new Error('full')) : Promise.resolve()),
    send: (_member, { votes }) => sent.push(...votes),
    after: (_ms, callback) => (timers.push(callback), () => undefined),
    ifUnreachable: () => undefined,
    fail: () => undefined,
  })
  const sitAndWait = async () => {
    driver.sit(seat)
    driver.wake()
    await nextTurn()
    for (const expire of timers.splice(0)) expire()
    await nextTurn()
  }

  await sitAndWait()
  await sitAndWait()
  expect(sent).toEqual([])
  isDiskFull = false
  await sitAndWait()
  expect(sent).not.toEqual([])
})
