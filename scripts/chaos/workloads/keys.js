import { History, violationIn } from '../../../test/kv/linearizability.js'
import { digest, seededBytes } from '../../../test/support/data.js'

const EPOCHS = 500
const SIZES = { small: [16, 500], large: [50_000, 100_000] }
/** The load moves on to fresh keys, so that old ones must last and each key's history stays short. */
const STEPS_PER_KEY = 40

/** One bucket, and the history of what its clients did and saw. */
export class Keys {
  pauseMs = 300
  #writers
  #checker
  #owner
  #token
  #history = new History()
  #steps = 0

  constructor(writers, { checker, cluster }) {
    this.#writers = writers
    this.#checker = checker
    this.#owner = cluster.clients[writers === 'one' ? 1 : 0]
  }

  async prepare() {
    this.#token = await this.#owner.ask('createBucket', { writers: this.#writers, epochs: EPOCHS })
  }

  step(client, dice) {
    const newest = Math.floor(this.#steps++ / STEPS_PER_KEY)
    if (dice.oneIn(8)) return this.#read(client, this.#nameOf(dice.between(0, newest)))
    const writes = dice.oneIn(2) && (this.#writers === 'many' || client === this.#owner)
    return writes ? this.#write(client, this.#nameOf(newest), dice) : this.#read(client, this.#nameOf(newest))
  }

  async probe(clients, dice) {
    await this.#write(this.#owner, this.#nameOf('probe'), dice)
    for (const client of clients) await this.#read(client, this.#nameOf('probe'))
  }

  check() {
    const violation = violationIn(this.#history.operations)
    this.#checker.ensure(violation === undefined, violation)
  }

  async faultsTolerated() {
    return (await this.#owner.ask('bucketStatus', this.#token)).faults
  }

  /** A server that dropped writes and keeps quiet about it stays faulty until the bucket moves. */
  inspector(_, { afterLies }) {
    let mustMove = afterLies
    return async () => {
      const flaws = await this.#unsoundServers()
      if (mustMove || flaws.length > 0)
        await this.#checker.perform('bucket move', this.#owner, 'moveBucket', this.#token)
      mustMove = false
      return this.#unsoundServers()
    }
  }

  async audit(clients) {
    const { operations } = this.#history
    const listed = await clients[0].ask('listKeys', this.#token)
    // A write that failed may still take effect, between the listing and the read.
    const unsettled = new Set(operations.flatMap(({ key, end }) => (end === Infinity ? key : [])))
    for (const key of new Set([...listed, ...operations.map(({ key }) => key)])) {
      for (const client of clients) {
        const isPresent = (await this.#read(client, key)) !== undefined
        const agrees = unsettled.has(key) || listed.includes(key) === isPresent
        this.#checker.ensure(agrees, `The listing is wrong about ${key}`)
      }
    }
    this.check()
  }

  async #unsoundServers() {
    const { servers } = await this.#owner.ask('bucketStatus', this.#token)
    return servers.flatMap(({ id, state }) =>
      state === 'sound' ? [] : `a bucket's server ${id} is ${state}`,
    )
  }

  #nameOf(label) {
    return `${this.#writers}/${label}`
  }

  #write(client, key, dice) {
    const size = dice.between(...(dice.oneIn(8) ? SIZES.large : SIZES.small))
    const content = dice.oneIn(10) ? undefined : { seed: `${key} ${this.#history.operations.length}`, size }
    return this.#history.write(key, content && digest(seededBytes(size, content.seed)), () =>
      this.#checker.perform('key write', client, 'writeKey', this.#token, key, content),
    )
  }

  #read(client, key) {
    return this.#history.read(key, () =>
      this.#checker.perform('key read', client, 'readKey', this.#token, key),
    )
  }
}
