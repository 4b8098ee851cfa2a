import { expect, test, vi } from 'vitest'
import { Seats } from '../../src/kv/keeper/seats.ts'
import { startDevnet } from '../support/devnet.js'

test('a server that once failed to read its seats reads them at the next request', async () => {
  const net = await startDevnet({ transport: 'memory', peers: 1, committee: 1 })
  await net.peers[0].kv.create()
  const { running } = net.at(0)
  const shelf = vi.fn((...named) => running.database.shelf(...named))
  shelf.mockImplementationOnce(() => {
    throw new Error('EMFILE: too many open files')
  })
  const seats = new Seats({ ...running, database: { shelf } })
  await expect(seats.all()).rejects.toThrow('EMFILE')
  expect(await seats.all()).toHaveLength(1)
})
