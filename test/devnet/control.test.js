import { expect, it } from 'vitest'
import { range } from '../../src/base/lists.ts'
import { Churn } from '../../src/devnet/churn.ts'
import { NAMED_LINES } from '../../src/devnet/line/spec.ts'
import { scratchFolder } from '../support/cleanup.js'
import { holdfast, holdfastDaemon, holdfastJson } from '../support/cli.js'
import { joinAsClient, startDevnet } from '../support/devnet.js'

it('commands act on a devnet of several processes while it runs', async () => {
  const dir = scratchFolder()
  const devnet = await holdfastDaemon(dir, 'devnet', '--peers', '4', '--shards', '4', '--processes', '2')
  const order = (...args) => holdfastJson(dir, 'devnet', ...args)
  const client = await joinAsClient(devnet)
  const { id } = await client.put('outlives all of this')
  const held = async () => (await client.status(id)).pieces.held

  expect(await order('add', '--stake', '1')).toMatchObject({ added: 4, peers: 5 })
  expect(await order('stop', '3-4')).toMatchObject({ stopped: [3, 4] })
  expect(await held()).toBe(3)
  expect(await order('start', '3,4')).toMatchObject({ stopped: [] })
  expect(await order('damage', '1', '--fraction', '1')).toMatchObject({ damaged: [1] })
  await order('wipe', '2')
  expect(await order('settle')).toMatchObject({ pieces: 4 })
  expect(await held()).toBe(4)

  expect(await order('corrupt', '3')).toMatchObject({ misbehaving: [{ index: 3, behaviour: 'corrupt' }] })
  expect(await client.getBytes(id)).toHaveLength(20)
  await order('corrupt', '3', '--as', 'honest')
  await order('partition', '0,1')
  await expect(holdfastJson(dir, 'stake', '1')).rejects.toThrow(/takes no writes/)
  await order('heal')
  expect(await order('next-epoch')).toMatchObject({ epoch: 1, partition: [], misbehaving: [] })

  process.kill(devnet.pids[1], 'SIGKILL')
  await expect.poll(async () => (await order('status')).stopped, { timeout: 30_000 }).toEqual([1, 3])
  expect(await order('wipe', '1')).toMatchObject({ stopped: [3] })
  expect(await order('start', '3')).toMatchObject({ stopped: [] })
  await client.put('and the chain goes on')

  const mistake = await holdfast(['--dir', dir, 'devnet', 'stop', '0,9'])
  expect(mistake).toMatchObject({ code: 1, stderr: expect.stringMatching(/no peer 9/) })
  expect(await devnet.stop()).toBe(0)
  expect((await holdfast(['--dir', dir, 'devnet', 'status'])).stderr).toMatch(/No devnet runs/)
  expect((await holdfast(['--dir', dir, 'devnet', '--shards', '7'])).stderr).toMatch(/has shards 4/)
})

it('--line slows every peer of a devnet, until a command lifts it', async () => {
  const dir = scratchFolder()
  const devnet = await holdfastDaemon(dir, 'devnet', '--peers', '1', '--line', 'dsl')
  const order = (...args) => holdfastJson(dir, 'devnet', ...args)
  const { libp2p } = await joinAsClient(devnet)
  // A line can only make things slower, so a busy machine cannot upset a least time.
  const [{ remotePeer }] = libp2p.getConnections()
  expect(await libp2p.services.ping.ping(remotePeer)).toBeGreaterThan(0.9 * NAMED_LINES.dsl.rttMs)
  expect((await order('add')).lines).toEqual([0, 1].map((index) => ({ index, line: NAMED_LINES.dsl })))
  expect((await order('line', '0-1', 'none')).lines).toEqual([])
  expect(await holdfast(['--dir', dir, 'devnet', '--line', 'string'])).toMatchObject({ code: 2 })
})

it('churn follows its seed, and spares peer 0 and the quorum', () => {
  const history = (seed) => {
    const peers = range(50).map((index) => ({ isRunning: true, shards: Number(index < 10) }))
    const churn = new Churn(seed)
    return range(2000).map(() => {
      const { action, index } = churn.next(peers)
      expect(peers[index].isRunning).toBe(action === 'stop')
      peers[index].isRunning = action === 'start'
      const stopped = peers.filter(({ isRunning }) => !isRunning)
      expect(index).not.toBe(0)
      expect(stopped.length).toBeLessThanOrEqual(10)
      expect(stopped.filter(({ shards }) => shards > 0).length).toBeLessThanOrEqual(3)
      return index
    })
  }
  expect(history('a')).toEqual(history('a'))
  expect(history('a')).not.toEqual(history('b'))
})

it('a devnet takes writes through every step of churn', async () => {
  const net = await startDevnet({ peers: 10, committee: 4, shards: 4, transport: 'memory', seed: 1 })
  const actions = new Set()
  for (const step of range(6)) {
    actions.add((await net.churn()).action)
    const { id } = await net.peers[0].put(`step ${step}`)
    expect(await net.peers[0].getBytes(id)).toHaveLength(6)
  }
  expect(actions).toEqual(new Set(['stop', 'start']))
})
