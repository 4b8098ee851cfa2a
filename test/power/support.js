import { mkdirSync, writeFileSync } from 'node:fs'
import { mkdtemp, rm } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { onTestFinished } from 'vitest'
import { HoldfastError } from '../../src/base/errors.ts'
import { LocalDevnet } from '../../src/devnet/local-devnet.ts'
import { scratchFolder } from '../support/cleanup.js'
import { Disk } from './disk.js'
import { watchMoments } from './moments.js'

/** Far longer than a message takes, so that a promise which does not wait for its sync is caught. */
const SYNC_MS = 10

/** A disk for one test, with these files on it. */
export function mountDisk(files = {}) {
  const root = join(scratchFolder(), 'disk')
  mkdirSync(root)
  for (const [name, text] of Object.entries(files)) writeFileSync(join(root, name), text)
  const disk = new Disk(root, 0)
  onTestFinished(() => disk.unmount())
  return disk
}

/** A devnet of four members and a peer without stake, each on a disk of its own that can lose power. */
export class PoweredDevnet {
  disks
  /** Each vote that a peer has sent, as `INDEX: SLOT`, with the values that it has had. */
  votes = new Map()
  #traps = new Map()
  #dark = new Set()

  static async start() {
    const dir = await mkdtemp(join(tmpdir(), 'holdfast-power-'))
    return new PoweredDevnet(dir, await LocalDevnet.start({ dir, peers: 5, committee: 4, shards: 4 }))
  }

  constructor(dir, net) {
    this.dir = dir
    this.net = net
    this.disks = net.inhabitants.map(({ index }) => new Disk(net.dirOf(index), SYNC_MS))
    for (const { index, conduct } of net.inhabitants) {
      const { incoming, outgoing } = watchMoments((moment, promise) => this.#hear(index, moment, promise))
      const whileLit = (_method, request, _exchange, next) =>
        this.#dark.has(index) ? Promise.reject(new HoldfastError('UNAVAILABLE', 'No power')) : next(request)
      conduct.extra = { incoming: [whileLit, ...incoming], outgoing: [whileLit, ...outgoing] }
    }
  }

  get everyone() {
    return [...this.disks.keys()]
  }

  get contradictions() {
    return [...this.votes].filter(([, values]) => values.size > 1).map(([vote]) => vote)
  }

  cut(indexes) {
    for (const index of indexes) {
      this.#dark.add(index)
      this.disks[index].cut()
    }
  }

  /** Cuts the first peer that reaches the moment, or all of them. Resolves to its `index` and what it promised. */
  cutAfter(moment, { all = false } = {}) {
    return new Promise((resolve) => {
      this.#traps.set(moment, (index, promise) => {
        this.#traps.delete(moment)
        this.cut(all ? this.everyone : [index])
        resolve({ index, ...promise })
      })
    })
  }

  /** Starts the peers that were cut again, from what their disks had synced. `meanwhile` runs while they are down. */
  async restore(meanwhile) {
    const dark = [...this.#dark]
    await Promise.all(dark.map((index) => this.net.stopPeer(index)))
    for (const index of dark) this.disks[index].restore()
    await meanwhile?.()
    this.#dark.clear()
    for (const index of dark) await this.net.startPeer(index)
  }

  async stop() {
    await this.net.stop()
    for (const disk of this.disks) disk.unmount()
    await rm(this.dir, { recursive: true, force: true })
  }

  #hear(index, moment, promise) {
    if (this.#dark.has(index)) return
    if (promise.vote !== undefined) {
      const name = `${index}: ${promise.vote.slot}`
      this.votes.set(name, (this.votes.get(name) ?? new Set()).add(promise.vote.value))
    }
    this.#traps.get(moment)?.(index, promise)
  }
}
