import { setFlagsFromString } from 'node:v8'
import { runInNewContext } from 'node:vm'
import { expect, test, vi } from 'vitest'
import { ProgressMeter } from '../../src/files/progress.ts'
import { startGateway } from '../../src/gateway/gateway.ts'
import { call } from '../gateway/support.js'
import { scratchFolder, stoppedAfterTest } from '../support/cleanup.js'
import { holdfast } from '../support/cli.js'
import { digest, seededBytes } from '../support/data.js'
import { joinAsClient } from '../support/devnet.js'
import { sharedNetwork } from './network.js'
import { LINE, until } from './outages.js'

const shared = sharedNetwork()

test('in an outage the commands and routes that have begun wait, and new calls fail', async () => {
  const [dir, bytes, input] = [scratchFolder(), seededBytes(4_000_000, 'out'), seededBytes(2_000_000, 'in')]
  const { id } = await shared.client.put(bytes)
  const client = await joinAsClient(shared.net, { dir, line: LINE })
  const gateway = await stoppedAfterTest(startGateway(client.runtime, { port: 0 }))
  const line = client.emulatedLine
  line.set({ ...LINE, download: 100_000, upload: 100_000 })
  const holds = vi.spyOn(client.runtime.network.line, 'hold')
  const begun = Promise.all([
    holdfast(['--dir', dir, 'put', '-'], { input }),
    holdfast(['--dir', dir, 'get', id]),
    call(gateway, `/v1/blobs/${id}`),
  ])
  // Those of two streams of progress, the put and the route.
  await until(() => holds.mock.calls.length === 4)
  line.cut('move')
  await until(() => client.runtime.network.line.isCut)
  const [late, lateCommand] = await Promise.all([
    Promise.allSettled([client.put('late'), client.getBytes(id), client.status(id), client.entries(id)]),
    holdfast(['--dir', dir, 'get', id]),
  ])
  expect(late.map(({ reason }) => reason?.code)).toEqual(Array(4).fill('UNAVAILABLE'))
  expect(lateCommand).toMatchObject({ code: 1, stderr: expect.stringContaining('No peer can be reached') })

  line.set(undefined)
  line.restore()
  const [put, get, route] = await begun
  for (const command of [put, get])
    expect(command).toMatchObject({ code: 0, stderr: expect.stringContaining('waiting for the network') })
  expect([get.bytes, route.bytes].map(digest)).toEqual([bytes, bytes].map(digest))
  expect(digest(await shared.client.getBytes(put.stdout))).toBe(digest(input))
  await until(() => !client.runtime.network.line.isHeld)
})

test('a get lets go of the line however its reader leaves it', async () => {
  setFlagsFromString('--expose-gc')
  const collectGarbage = runInNewContext('gc')
  const { id } = await shared.client.put(seededBytes(1_000_000, 'left'))
  const client = await joinAsClient(shared.net, { line: {} })
  const { line } = client.runtime.network
  const begin = async (options) => {
    const reading = client.get(id, options)[Symbol.asyncIterator]()
    await reading.next()
    expect(line.isHeld).toBe(true)
    return reading
  }

  await (await begin()).return()
  expect(line.isHeld).toBe(false)

  const cancelling = new AbortController()
  await begin({ signal: cancelling.signal })
  cancelling.abort()
  expect(line.isHeld).toBe(false)

  await begin()
  await expect.poll(() => (collectGarbage(), line.isHeld), { timeout: 30_000 }).toBe(false)
})

test('the rate leaves out waits, and what an earlier run had done', () => {
  let [now, latest] = [0]
  const clock = vi.spyOn(performance, 'now').mockImplementation(() => now)
  const meter = new ProgressMeter((progress) => (latest = progress))
  const advance = (ms, bytes) => ((now += ms), meter.advance(bytes))
  meter.begin(100_000, 50_000)
  advance(2000, 2000)
  meter.setWaiting(true)
  now += 60_000
  meter.setWaiting(false)
  advance(2000, 2000)
  clock.mockRestore()
  expect(latest).toEqual({ done: 54_000, total: 100_000, rate: 1000, remainingMs: 46_000, waiting: false })
})
