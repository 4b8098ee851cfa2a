// One bucket under a seeded adversary. Rounds, seats and moves are the product's; the network, the disks
// and the ledger's compare-and-swap are simulated.
import { NO_BYTES, utf8 } from '../../src/base/bytes.ts'
import { deferred } from '../../src/base/deferred.ts'
import { hasCode } from '../../src/base/errors.ts'
import { range } from '../../src/base/lists.ts'
import { hash } from '../../src/crypto/hash.ts'
import { moverPass } from '../../src/kv/macs.ts'
import { byHash, byShamir } from '../../src/kv/proofs.ts'
import { filter, repair } from '../../src/kv/protocol.ts'
import { read } from '../../src/kv/rounds/read.ts'
import { transfer } from '../../src/kv/rounds/transfer.ts'
import { Write } from '../../src/kv/rounds/write.ts'
import { fieldsOf } from '../../src/kv/stamps.ts'
import { seededRandom, Timeline } from '../support/timeline.js'
import { forgedCandidate, LIES } from './lies.js'
import { History } from './linearizability.js'
import { SimulatedServer } from './simulated-server.js'

const NEVER = new Promise(() => undefined)
const END_MS = 1_000_000
const LABEL = utf8('label')

/** `without` names the methods whose write-back the servers leave out. */
export async function simulate(seed, { moves = 0, restarts = 0, without = [] } = {}) {
  const world = new World(seed, without)
  const { random } = world
  const actors = [
    ...range(world.isSingleWriter && random.chance(0.7) ? 1 : 3).map((writer) => world.writer(writer)),
    ...range(2).map(() => world.reader()),
    world.rubbishReader(),
    world.collector(),
    world.restarter(restarts),
    ...range(moves === 0 ? 0 : 2).map(() => world.mover(moves)),
  ]
  const finished = await world.run(Promise.all(actors).then(() => world.readEveryKey()))
  return { finished, operations: world.history.operations, counts: world.counts }
}

class World {
  history = new History()
  overheard = []
  counts = { crashes: 0, repairs: 0, collected: 0, moves: 0, deadMovers: 0, resumed: 0, highestCounter: 0 }
  #timeline = new Timeline()
  #pending = 0
  #without

  constructor(seed, without) {
    const random = (this.random = seededRandom(seed))
    this.bytes = (length) => new Uint8Array(length).map(() => random.below(256))
    this.#without = without
    this.isSingleWriter = random.chance(0.3)
    this.scheme = this.isSingleWriter && random.chance(0.5) ? byShamir : byHash
    this.keys = random.chance(0.7) ? ['a'] : ['a', 'b']
    this.clockKey = this.bytes(32)
    this.current = this.#newGeneration(0)
  }

  /** Resolves to whether `work` ended before the events ran out. */
  async run(work) {
    let outcome
    work.then(
      () => (outcome = {}),
      (error) => (outcome = { error }),
    )
    for (;;) {
      // Every promise that an event settles runs before the next event.
      await new Promise((resolve) => process.nextTick(resolve))
      if (outcome?.error) throw outcome.error
      if (outcome !== undefined || this.#pending === 0 || this.#timeline.now > END_MS)
        return outcome !== undefined
      let steps = 0
      await this.#timeline.runUntil(() => steps++ > 0, Infinity)
    }
  }

  async writer(name) {
    let last = 0
    const counter = { next: async (floor) => (last = Math.max(last, floor) + 1) }
    for (const turn of range(4)) {
      await this.#wait(this.random.below(80))
      const key = this.random.pick(this.keys)
      const value = this.random.chance(0.15) ? undefined : `${name}.${turn}`
      const content = { register: hash(utf8(key)), label: LABEL, value: value ? utf8(value) : NO_BYTES }
      const write = new Write(content, this.isSingleWriter ? counter : undefined)
      const crash = this.#crashAfter(
        this.random.chance(0.35) ? this.random.below(3 * this.current.servers.length) : Infinity,
      )
      const writing = this.history.write(key, value, () =>
        this.#acrossMoves((generation) => write.run(this.#reach(generation, { crash }), generation.pen)),
      )
      await Promise.race([writing.catch((error) => this.#excuse(error)), crash.happened])
      if (crash.isDead) this.counts.crashes++
    }
  }

  async reader() {
    for (let turn = 0; turn < 6; turn++) {
      await this.#wait(this.random.below(50))
      await this.#read(this.random.pick(this.keys))
    }
  }

  async readEveryKey() {
    for (const key of this.keys) await this.#read(key)
  }

  /** It has a read token, knows what the liars know, and writes back to the servers that it picks. */
  async rubbishReader() {
    for (let turn = 0; turn < 6; turn++) {
      await this.#wait(this.random.below(100))
      const servers = this.#reach(this.current)
      const register = hash(utf8(this.random.pick(this.keys)))
      const candidates = range(1 + this.random.below(3)).map(() => forgedCandidate(this))
      const method = this.random.pick([filter, repair])
      servers.call(this.random.below(servers.count), method, { register, candidates }).catch(() => undefined)
    }
  }

  async collector() {
    for (let turn = 0; turn < 40; turn++) {
      await this.#wait(this.random.below(30))
      for (const server of this.current.servers) server.collect().catch(() => undefined)
    }
  }

  async restarter(times) {
    for (let turn = 0; turn < times; turn++) {
      await this.#wait(this.random.below(400))
      for (const server of this.current.servers) server.restart()
    }
  }

  /** Movers race each other, and some die halfway. The last try of each is seen through. */
  async mover(moves) {
    for (let turn = 0; turn < moves; turn++) {
      await this.#wait(this.random.below(300))
      const crash = this.#crashAfter(this.random.chance(0.5) ? this.random.below(60) : Infinity)
      await Promise.race([this.#move(crash), crash.happened])
      if (!crash.isDead) continue
      this.counts.deadMovers++
      await this.#wait(this.random.below(200))
      await this.#move()
    }
  }

  async #move(crash) {
    const old = this.current
    const next = this.#newGeneration(old.pen.move + 1)
    await transfer({
      subject: { size: 2 ** 20, nameOf: () => 'key' },
      open: this.#reach(old, { crash }),
      sealed: this.#reach(old, { crash, isMover: true }),
      target: this.#reach(next, { crash }),
      pen: next.pen,
    })
    await this.#wait(this.#latency())
    if (this.current !== old) return
    this.current = next
    this.counts.moves++
    old.replaced.resolve()
  }

  #read(key) {
    return this.history.read(key, async () => {
      const found = await this.#acrossMoves((generation) => {
        const servers = this.#reach(generation)
        const call = (index, method, fields) => {
          if (method === repair && index === 0) this.counts.repairs++
          return servers.call(index, method, fields)
        }
        return read({ ...servers, call }, hash(utf8(key)))
      })
      return found?.value.length > 0 ? Buffer.from(found.value).toString() : undefined
    })
  }

  /** A client hears of a move some time after it, and goes on in the old generation until then. */
  async #acrossMoves(work) {
    for (;;) {
      const generation = this.current
      const heard = generation.replaced.promise.then(() => this.#wait(this.#latency())).then(() => undefined)
      const attempt = work(generation).then(
        (result) => ({ result }),
        (error) => (hasCode(error, 'WRONG_EPOCH') ? NEVER : Promise.reject(error)),
      )
      const ended = await Promise.race([attempt, heard])
      if (ended !== undefined) return ended.result
    }
  }

  #excuse(error) {
    if (!error.message.includes('moved twice')) throw error
  }

  #newGeneration(move) {
    const { random, bytes } = this
    const faults = random.pick([0, 1, 1, 1, 1, 1, 2, 2])
    const count = 3 * faults + 1
    const generation = bytes(32)
    const groupKeys = range(count).map(() => ({ generation, key: bytes(32) }))
    const readerPass = bytes(16)
    const sync = () => this.#wait(random.chance(0.05) ? 40 : random.next())
    const lies = new Map(range(faults).map(() => [random.below(count), random.pick(Object.values(LIES))]))
    return {
      readerPass,
      lies,
      replaced: deferred(),
      pen: { move, groupKeys, clockKey: this.clockKey, scheme: this.scheme, random: bytes },
      servers: groupKeys.map(
        (key, index) => new SimulatedServer(key, { move, index, servers: count, readerPass }, sync),
      ),
    }
  }

  /** A client that dies once it has sent so many requests, between rounds or in the middle of one. */
  #crashAfter(requests) {
    const { promise, resolve } = deferred()
    const crash = { isDead: false, happened: promise }
    crash.allowsRequest = () => {
      crash.isDead = requests-- <= 0
      if (crash.isDead) resolve()
      return !crash.isDead
    }
    return crash
  }

  #reach(generation, { crash, isMover } = {}) {
    const count = generation.servers.length
    // Otherwise a dying client would always reach the same servers.
    const first = this.random.below(count)
    const call = async (index, method, fields) => {
      await this.#wait(((index + first) % count) / 1000)
      if (crash?.allowsRequest() === false) return NEVER
      const pass = isMover ? moverPass(generation.pen.groupKeys[index]) : generation.readerPass
      await this.#wait(this.#latency())
      const answer = this.#serve(generation, index, method, { ...fields, pass })
      await Promise.allSettled([answer])
      await this.#wait(this.#latency())
      return answer
    }
    return { count, call, pause: (ms) => this.#wait(ms) }
  }

  async #serve({ servers, lies }, index, method, request) {
    const server = servers[index]
    const { name } = method
    const honestly = async () => {
      try {
        return await (this.#without.includes(name)
          ? server.answerWithoutSaving(method, request)
          : server.answer(method, request))
      } catch (error) {
        // Channels are reliable, so a request that a crash swallowed comes again.
        if (error.message === 'Crashed') return honestly()
        throw error
      }
    }
    this.#count(request)
    const lie = lies.get(index)
    if (lie === undefined) {
      const answer = await honestly()
      if (answer?.collectedBy !== undefined) this.counts.collected++
      return answer
    }
    if (name === 'complete') this.overheard.push(...request.candidates)
    if (name === 'store') this.overheard.push({ ...request.version, proof: NO_BYTES })
    const { random, bytes, overheard } = this
    const timeOut = () => this.#wait(method.timeoutMs).then(() => Promise.reject(new Error('Timed out')))
    return lie(name, honestly, { random, bytes, overheard, index, timeOut })
  }

  #count({ version }) {
    if (version === undefined) return
    const { counter, resumed } = fieldsOf(version.stamp)
    this.counts.highestCounter = Math.max(this.counts.highestCounter, counter)
    if (resumed) this.counts.resumed++
  }

  #latency() {
    return this.random.next() * (this.random.chance(0.12) ? 300 : 6)
  }

  #wait(ms) {
    this.#pending++
    return new Promise((resolve) =>
      this.#timeline.after(ms, () => {
        this.#pending--
        resolve()
      }),
    )
  }
}
