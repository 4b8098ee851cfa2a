import { afterEach, beforeEach, describe, expect, it, vi } from 'vitest'
import { MiB } from '../../src/base/bytes.ts'
import { range } from '../../src/base/lists.ts'
import { Path, Scheduler } from '../../src/net/scheduler.ts'

beforeEach(
  () => void vi.useFakeTimers({ toFake: ['setTimeout', 'setInterval', 'clearInterval', 'performance'] }),
)
afterEach(() => void vi.useRealTimers())

/** A router that passes `rate` bytes a millisecond, first come first served. */
class Router {
  #freeAt = 0
  longestWaitMs = 0

  constructor(rate) {
    this.rate = rate
  }

  /** When bytes that reach it at `at` have left it. */
  pass(bytes, at) {
    this.longestWaitMs = Math.max(this.longestWaitMs, this.#freeAt - at)
    return (this.#freeAt = Math.max(this.#freeAt, at) + bytes / this.rate)
  }
}

/** One scheduler in simulated time, whose slices cross its own router and then their peer's. */
function simulate(rate, rttMs) {
  const world = { rttMs, router: new Router(rate), isPaused: false, finished: [], stalled: [] }
  const scheduler = new Scheduler(() => world.isPaused)
  world.peer = (itsRate = Infinity, extraMs = 0) => ({
    path: new Path(),
    router: new Router(itsRate),
    extraMs,
  })
  world.send = (name, { path, router, extraMs }, length, rank = {}) => {
    const release = (start, end) => {
      const now = performance.now()
      const arrivesAt = router.pass(end - start, world.router.pass(end - start, now))
      if (arrivesAt === Infinity) return
      setTimeout(
        () => {
          scheduler.deliver(transfer, end)
          if (end === length) world.finished.push(name)
        },
        Math.ceil(arrivesAt - now + world.rttMs + extraMs),
      )
    }
    const onStall = () => (world.stalled.push(name), scheduler.remove(transfer))
    const transfer = scheduler.add({ priority: 'bulk', since: 0, ...rank, path, length, release, onStall })
    return transfer
  }
  /** The share of the line that is used in the next `ms`. */
  world.run = async (ms) => {
    const before = scheduler.window.delivered
    world.router.longestWaitMs = 0
    await vi.advanceTimersByTimeAsync(ms)
    return (scheduler.window.delivered - before) / (world.router.rate * ms)
  }
  return world
}

describe('it fills a line, and keeps its queue short', () => {
  const lines = [100, 1000, 12_000].flatMap((rate) => [2, 60, 600].map((rttMs) => [rate, rttMs]))
  it.each(lines)('at %d kB/s and %d ms', async (rate, rttMs) => {
    const world = simulate(rate, rttMs)
    const peers = range(20).map(() => world.peer())
    for (const at of range(400)) world.send(at, peers[at % peers.length], rate * 200)
    await world.run(10_000)
    expect(await world.run(40_000)).toBeGreaterThan(0.9)
    expect(world.router.longestWaitMs).toBeLessThan(2 * rttMs + 400)
  })

  it('after the round trip has grown, and after the rate has fallen', async () => {
    const world = simulate(2000, 5)
    world.send('long', world.peer(), 1000 * MiB)
    await world.run(5000)
    world.rttMs = 400
    await world.run(25_000)
    expect(await world.run(20_000)).toBeGreaterThan(0.9)
    world.router.rate = 200
    await world.run(30_000)
    expect(await world.run(20_000)).toBeGreaterThan(0.9)
    expect(world.router.longestWaitMs).toBeLessThan(1500)
  })

  it('though the oldest bodies go to peers that are slow, far or dead', async () => {
    const world = simulate(5000, 20)
    const laggards = [world.peer(50), world.peer(100), world.peer(100, 500), world.peer(0)]
    for (const peer of [...laggards, world.peer(), world.peer()]) world.send('body', peer, 500 * MiB)
    await world.run(5000)
    expect(await world.run(20_000)).toBeGreaterThan(0.85)
  })
})

it('finishes votes first, then prompt bodies, then the oldest bulk', async () => {
  const world = simulate(500, 50)
  world.send('young', world.peer(), MiB, { since: 2 })
  world.send('old', world.peer(), MiB, { since: 1 })
  world.send('prompt', world.peer(), MiB, { since: 3, priority: 'prompt' })
  world.send('vote', world.peer(), MiB, { since: 4, priority: 'vote' })
  await world.run(3500)
  expect(world.finished).toEqual(['vote'])
  await world.run(10_000)
  expect(world.finished).toEqual(['vote', 'prompt', 'old', 'young'])
})

it('serves its askers in turn, however much the first has asked for', async () => {
  const world = simulate(500, 50)
  world.send('own', world.peer(), 100 * MiB)
  world.send('greedy', world.peer(), 100 * MiB, { isResponse: true })
  world.send('modest', world.peer(), MiB, { isResponse: true, since: 1 })
  await world.run(10_000)
  expect(world.finished).toEqual(['modest'])
})

it('gives up on a peer that is silent or trickles, but not on one that is slow or waits its turn', async () => {
  const world = simulate(100, 50)
  world.send('silent', world.peer(0), MiB)
  world.send('trickling', world.peer(0.3), MiB)
  world.send('slow', world.peer(10), MiB)
  world.send('long', world.peer(), 10 * MiB)
  world.send('queued', world.peer(), MiB)
  await world.run(150_000)
  expect(world.stalled.sort()).toEqual(['silent', 'trickling'])
  expect(world.finished.sort()).toEqual(['long', 'queued', 'slow'])
})

it('blames nobody during an outage', async () => {
  const world = simulate(100, 50)
  world.send('silent', world.peer(0), MiB)
  world.isPaused = true
  await world.run(100_000)
  expect(world.stalled).toEqual([])
  world.isPaused = false
  await world.run(31_000)
  expect(world.stalled).toEqual(['silent'])
})
