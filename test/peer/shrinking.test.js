import { expect, it } from 'vitest'
import { KiB } from '../../src/base/bytes.ts'
import { digest, seededBytes } from '../support/data.js'
import { startDevnet } from '../support/devnet.js'

it('a lowered capacity drops only what others hold, and resumes after a restart', async () => {
  const net = await startDevnet({ peers: 4, committee: 1, transport: 'memory' })
  const bytes = seededBytes(600 * KiB)
  const { id } = await net.peers[0].put(bytes, { class: 'chunks' })
  await net.settle()
  const info = () => net.peers[3].info()
  const before = info().storage.bytes

  await net.partition([[3]])
  await net.at(3).running.handover.setCapacity(200 * KiB)
  await net.stopPeer(3)
  await net.startPeer(3)
  const { keepers, tasks } = net.at(3).running
  await Promise.all(keepers.map((keeper) => keeper.shed?.(tasks.signal)))
  expect(info()).toMatchObject({ handover: { state: 'shrinking' }, storage: { bytes: before } })

  await net.heal()
  await expect.poll(() => info().handover.state, { timeout: 60_000 }).toBe('staying')
  expect(info().storage.bytes).toBeLessThan(270 * KiB)
  await net.stopPeer(3)
  expect(digest(await net.peers[1].getBytes(id))).toBe(digest(bytes))
})
