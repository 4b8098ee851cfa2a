// A whole committee in one thread: the product's driver, replicas, signatures and elections, over a
// network, disks and timers that a seed controls.
import { NO_BYTES, toHex, utf8 } from '../../src/base/bytes.ts'
import { range } from '../../src/base/lists.ts'
import { Driver } from '../../src/consensus/driver.ts'
import { openingTerm } from '../../src/consensus/terms.ts'
import { Voters } from '../../src/consensus/voters.ts'
import { certifies, signVote } from '../../src/consensus/votes.ts'
import { hash } from '../../src/crypto/hash.ts'
import { keyPairFromSeed } from '../../src/crypto/keys.ts'
import { Signer } from '../../src/crypto/signatures.ts'
import { ConsensusMessage, VotingRecord } from '../../src/generated/consensus.ts'
import { seededRandom, Timeline } from '../support/timeline.js'

const CHAIN = hash(utf8('simulated chain'))
const HEALS_AT_MS = 40_000
const RECOVERY_MS = 300_000
const HEIGHTS_AFTER_HEALING = 3

/** Remembers verdicts, since every member checks the same signatures. */
class RememberingSigner extends Signer {
  constructor(keys, verdicts) {
    super(keys, CHAIN)
    this.verdicts = verdicts
  }

  verify(key, purpose, message, signature) {
    const name = purpose + [key, message, signature].map(toHex).join()
    if (!this.verdicts.has(name)) this.verdicts.set(name, super.verify(key, purpose, message, signature))
    return this.verdicts.get(name)
  }
}

class HonestMember {
  /** What survives a crash. */
  disk = { record: undefined, blocks: [] }
  driver
  life = 0

  constructor(world, index) {
    this.world = world
    this.index = index
  }

  start() {
    const { world, index, disk } = this
    const life = this.life
    const whileAlive = (ms, act) => world.timeline.after(ms, () => life === this.life && act())
    const host = {
      save: (record) =>
        new Promise((resolve) => {
          const bytes = VotingRecord.encode(record)
          // A disk is slow at times, but keeps its writes in order.
          this.diskFreeAt = Math.max(this.diskFreeAt ?? 0, world.timeline.now) + world.diskDelay()
          whileAlive(this.diskFreeAt - world.timeline.now, () => resolve((disk.record = bytes)))
        }),
      send: (key, message) => world.send(index, world.voters.indexOf(key), message),
      after: whileAlive,
      ifUnreachable: (_, callback) => !world.healed && world.random.chance(0.1) && whileAlive(1, callback),
      decide: (value, certificate) => this.commit({ value, certificate }),
      fail: (error) => world.fail(String(error)),
    }
    this.driver = new Driver(host, disk.record && VotingRecord.decode(disk.record))
    this.sit()
    const fetchMissed = () => {
      const other = world.random.pick(world.honest)
      const block = world.connects(other.index, index) && other.disk.blocks[disk.blocks.length]
      if (block) this.commit(block)
      whileAlive(world.healed ? 1000 : world.catchUpMs, fetchMissed)
    }
    whileAlive(1000, fetchMissed)
  }

  crash() {
    this.life++
    this.driver = undefined
  }

  sit() {
    const { world, index } = this
    const height = this.disk.blocks.length
    const values = {
      idOf: (value) => hash(value),
      create: (round) => utf8(`block ${height}.${round} of ${index}, ${world.random.below(1e9)}`),
      accepts: () => true,
    }
    this.driver.sit({ ...world.slot(height), self: index, signer: world.signers[index], values })
    const { driver } = this
    world.timeline.after(world.random.below(world.idleMs), () => driver === this.driver && driver.wake())
  }

  commit(block) {
    this.world.checkFinal(this.disk.blocks.length, block)
    this.disk.blocks.push(block)
    this.sit()
  }

  receive(from, message) {
    this.driver?.receive(this.world.voters.keyOf(from), message)
  }
}

/** Tells every member what it likes to hear: its own vote back, and a proposal of its own. */
class Equivocator {
  proposed = new Set()

  constructor(world, index) {
    this.world = world
    this.index = index
  }

  receive(from, { height, votes }) {
    const { world, index } = this
    if (world.healed && world.liarsFallSilent) return
    const slot = world.slot(height)
    for (const { round, valueId } of votes) {
      const told = world.random.chance(0.8) ? valueId : NO_BYTES
      const answer = ['PREVOTE', 'PRECOMMIT'].map((step) =>
        signVote(world.signers[index], slot, round, step, told),
      )
      if (world.random.chance(0.8)) world.send(index, from, { height, votes: answer })
      this.proposeTwice(height, round + 1)
      this.proposeTwice(height + 1, 0)
    }
  }

  proposeTwice(height, round) {
    const { world, index } = this
    const name = `${height}.${round}`
    if (world.voters.proposer(world.slot(height).leader, round) !== index || this.proposed.has(name)) return
    this.proposed.add(name)
    for (const member of world.honest) {
      const value = utf8(`block ${name}, variant ${world.random.below(2)}`)
      world.send(index, member.index, { height, votes: [], proposal: { round, value } })
    }
  }
}

class World {
  timeline = new Timeline()
  finalBlocks = []
  votesSent = new Map()
  leaders = new Map()
  healed = false
  sides = []
  failure

  constructor(seed) {
    const random = (this.random = seededRandom(seed))
    const weights = range(random.pick([4, 4, 4, 5, 7])).map(() => (seed % 3 === 0 ? 1 + random.below(3) : 1))
    const verdicts = new Map()
    this.signers = weights.map(
      (_, at) => new RememberingSigner(keyPairFromSeed(hash(utf8(`${seed}/${at}`))), verdicts),
    )
    this.voters = new Voters(
      0,
      weights.map((weight, at) => ({ key: this.signers[at].publicKey, weight, stake: weight })),
    )
    let liarsWeight = random.chance(0.8) ? this.voters.faults : 0
    this.members = weights.map((weight, index) => {
      if (weight > liarsWeight) return new HonestMember(this, index)
      liarsWeight -= weight
      return new Equivocator(this, index)
    })
    this.honest = this.members.filter((member) => member instanceof HonestMember)
    this.loss = random.pick([0, 0.1, 0.3])
    this.maxDelayMs = random.pick([50, 700, 3000])
    this.idleMs = random.pick([500, 3000])
    this.catchUpMs = random.pick([1000, 20_000])
    this.liarsFallSilent = random.chance(0.5)
  }

  slot(height) {
    if (!this.leaders.has(height)) {
      this.leaders.set(height, openingTerm(0, this.voters, hash(utf8(`${height}`))).leader)
    }
    return { chain: CHAIN, height, voters: this.voters, leader: this.leaders.get(height) }
  }

  connects(a, b) {
    return this.healed || this.sides[a] === this.sides[b] || ![a, b].every((at) => this.members[at].disk)
  }

  diskDelay() {
    return this.random.below(!this.healed && this.random.chance(0.1) ? 1000 : 10)
  }

  send(from, to, message) {
    if (this.members[from].disk) this.checkVotes(from, message)
    if (!this.healed && (!this.connects(from, to) || this.random.chance(this.loss))) return
    const bytes = ConsensusMessage.encode(message)
    for (let copies = this.random.chance(0.05) ? 2 : 1; copies > 0; copies--) {
      const delay = this.random.below(this.healed || this.random.chance(0.6) ? 50 : this.maxDelayMs)
      this.timeline.after(delay, () => this.members[to].receive(from, ConsensusMessage.decode(bytes)))
    }
  }

  checkVotes(member, { height, votes }) {
    for (const { round, step, valueId } of votes) {
      const name = `${step} of member ${member} in round ${height}.${round}`
      if ((this.votesSent.get(name) ?? toHex(valueId)) !== toHex(valueId)) this.fail(`a second ${name}`)
      this.votesSent.set(name, toHex(valueId))
    }
  }

  checkFinal(height, { value, certificate }) {
    if (!certifies(this.signers[0], this.slot(height), 'PRECOMMIT', hash(value), certificate)) {
      this.fail(`a false certificate at height ${height}`)
    }
    this.finalBlocks[height] ??= toHex(value)
    if (this.finalBlocks[height] !== toHex(value)) this.fail(`two blocks at height ${height}`)
  }

  fail(reason) {
    this.failure ??= reason
  }

  disturb() {
    if (this.healed) return
    const member = this.random.pick(this.honest)
    if (this.random.chance(0.5)) {
      const split = this.random.chance(0.6)
      this.sides = this.members.map(() => (split ? this.random.below(2) : 0))
    } else if (member.driver !== undefined) {
      member.crash()
      this.timeline.after(this.random.below(this.random.pick([50, 4000])), () => member.start())
    }
    this.timeline.after(this.random.below(2000), () => this.disturb())
  }
}

/** Resolves to what went wrong, or to `undefined`. */
export async function simulate(seed) {
  const world = new World(seed)
  const { timeline, honest } = world
  for (const member of honest) member.start()
  world.disturb()
  await timeline.runUntil(() => world.failure !== undefined, HEALS_AT_MS)

  world.healed = true
  const goal = world.finalBlocks.length + HEIGHTS_AFTER_HEALING
  const recovered = () => honest.every(({ disk }) => disk.blocks.length >= goal)
  await timeline.runUntil(() => world.failure !== undefined || recovered(), HEALS_AT_MS + RECOVERY_MS)
  return world.failure ?? (recovered() ? undefined : 'no progress after the network healed')
}
