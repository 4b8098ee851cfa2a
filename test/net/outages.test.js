import { describe, expect, it, onTestFinished, vi } from 'vitest'
import { KiB, MiB, utf8 } from '../../src/base/bytes.ts'
import { range } from '../../src/base/lists.ts'
import { sleep } from '../../src/base/signals.ts'
import { Outages } from '../../src/net/outages.ts'
import { digest, seededBytes } from '../support/data.js'
import { echo, small, startBehind, startNetwork, startPair } from './support.js'

const LINE = { rttMs: 20, upload: MiB, download: MiB }
const brief = { ...echo, priority: 'bulk', timeoutMs: 1000 }
const SLOWLY = { timeout: 60_000 }

async function startClient() {
  const { server } = await startPair()
  await server.serve(small, (bytes) => bytes)
  return { server, client: await startBehind(LINE, { listen: [] }, 'tcp', server) }
}

it.each(['stall', 'reset', 'move'])(
  'calls under a hold wait out a %s, and those that were done stay done',
  async (outage) => {
    const { server, client } = await startClient()
    const { line, emulatedLine } = client
    onTestFinished(line.hold())
    const bodies = range(12).map((seed) => seededBytes(128 * KiB, seed))
    const answers = Promise.all(bodies.map((body) => client.call(server.self, brief, body)))
    await expect.poll(() => emulatedLine.down.carried, SLOWLY).toBeGreaterThan(MiB / 2)
    emulatedLine.cut(outage)
    await expect.poll(() => line.isCut, SLOWLY).toBe(true)
    const late = client.call(server.self, { ...small, timeoutMs: 1000 }, utf8('asked in the outage'))
    await sleep(1500)
    emulatedLine.restore()
    expect((await answers).map(digest)).toEqual(bodies.map(digest))
    expect(await late).toHaveLength(19)
    expect(line.isCut).toBe(false)
    expect(emulatedLine.up.carried).toBeLessThan(22 * 128 * KiB)
  },
)

it('with no network at all, a call fails at once, held or not', async () => {
  const { server, client } = await startClient()
  client.emulatedLine.cut('reset')
  await expect.poll(() => client.neighbours()).toEqual([])
  onTestFinished(client.line.hold())
  await expect(client.call(server.self, small, utf8('x'))).rejects.toMatchObject({
    code: 'UNAVAILABLE',
    message: expect.stringMatching(/Cannot reach .*ENETUNREACH/),
  })
})

it('one silent peer is no outage', async () => {
  const { server, client } = await startClient()
  const silent = await startBehind({}, {}, 'tcp')
  await silent.serve(small, (bytes) => bytes)
  await client.node.dial(silent.node.getMultiaddrs())
  onTestFinished(client.line.hold())
  for (const { self } of [server, silent]) await client.call(self, small, utf8('x'))
  silent.emulatedLine.cut('stall')
  await expect(client.call(silent.self, small, utf8('x'), { timeoutMs: 500 })).rejects.toMatchObject({
    code: 'TIMEOUT',
  })
  expect(client.line.isCut).toBe(false)
})

it('both ends drop a dead connection once there is a live one', async () => {
  const { server, client } = await startClient()
  await client.serve(small, (bytes) => bytes)
  await client.call(server.self, small, utf8('x'))
  await server.call(client.self, small, utf8('x'))
  const [dead] = server.node.getConnections(client.node.peerId)
  await sleep(1100)
  client.emulatedLine.cut('move')
  client.emulatedLine.restore()
  const live = await client.dialer.redial(server.self)
  expect(await client.dialer.connect(server.self)).toBe(live)
  await expect.poll(() => dead.status, SLOWLY).not.toBe('open')
  expect(await server.call(client.self, small, utf8('x'))).toHaveLength(1)
})

it('a call under a hold fails when its peer has stopped and others answer', async () => {
  const { server, client } = await startClient()
  await client.node.dial((await startNetwork()).node.getMultiaddrs())
  onTestFinished(client.line.hold())
  await client.call(server.self, small, utf8('x'))
  await server.stop()
  await expect(client.call(server.self, small, utf8('x'))).rejects.toMatchObject({ code: 'UNAVAILABLE' })
})

describe('patience', () => {
  function held({ isAnswered }) {
    const outages = new Outages()
    outages.hasConnections = () => true
    outages.hold()
    if (isAnswered) outages.noteAnswered(performance.now())
    return outages
  }

  it.each([
    ['work under way, on a silent line', true, false, 15 * 60],
    ['work under way, whose peers are gone', true, true, 30],
    ['new work, on a silent line', false, false, 30],
    ['new work, whose peers are gone', false, true, 0],
  ])('ends for %s', (_, isAnswered, isRefused, seconds) => {
    const outages = held({ isAnswered })
    outages.noteCut(seconds * 1000, isRefused)
    expect(outages.signal.aborted).toBe(false)
    outages.noteCut(1, isRefused)
    expect(outages.signal.reason).toMatchObject({
      code: 'UNAVAILABLE',
      message: expect.stringMatching(/No peer can/),
    })
    outages.noteHeard()
    expect(outages.signal.aborted).toBe(false)
  })

  it('starts anew after the process has slept', async () => {
    vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout', 'performance'] })
    onTestFinished(() => vi.useRealTimers())
    const outages = held({ isAnswered: true })
    const expired = vi.fn()
    outages.after(10_000, expired)
    outages.noteSleep()
    for (const times of [0, 1]) {
      await vi.advanceTimersByTimeAsync(10_000)
      outages.noteHeard()
      await vi.advanceTimersByTimeAsync(1)
      expect(expired).toHaveBeenCalledTimes(times)
    }
  })

  it('is not for a peer that can do its work alone', () => {
    const outages = held({ isAnswered: true })
    outages.needsOthers = () => false
    expect(outages.isHeld).toBe(false)
  })
})
