import { History, violationIn } from '../../../test/kv/linearizability.js'

const SCHEMA = { type: 'object', properties: { text: { type: 'string' } }, required: ['text'] }
/** Terms are short, so that leaders and subnets change under the faults. */
const LOG = { schema: SCHEMA, epochs: 500, termBlocks: 16 }

/** One log that every client writes and reads: what was acknowledged, and what each consumer was given. */
export class Records {
  pauseMs = 1000
  #checker
  #clients
  #id
  /** Each record is a register, since a read gives its newest version. */
  #history = new History()
  #recordIds = []
  #changeable = new Set()
  /** By `describe`: the height that was acknowledged, if one was. */
  #written = new Map()
  /** The longest sequence that any consumer has been given. */
  #events = []
  #eventsSeen = new Map()

  constructor({ checker, cluster }) {
    this.#checker = checker
    this.#clients = cluster.clients
  }

  get #everyone() {
    return this.#clients.map(({ identity }) => identity.did)
  }

  async prepare() {
    this.#id = await this.#clients[0].ask('createLog', { ...LOG, producers: this.#everyone })
  }

  step(client, dice) {
    const recordId = dice.pick([...this.#changeable].slice(-8))
    const action =
      recordId === undefined ? 'insert' : dice.pick(['insert', 'change', 'read', 'read', 'follow'])
    if (action === 'insert') return this.#insert(client)
    if (action === 'follow') return this.#follow(client)
    if (action === 'read') return this.#read(client, dice.oneIn(2) ? recordId : dice.pick(this.#recordIds))
    return dice.oneIn(4) ? this.#delete(client, recordId) : this.#update(client, recordId)
  }

  async probe([writer, reader]) {
    await this.#read(reader, await this.#insert(writer))
    await this.#follow(reader)
  }

  check() {
    const violation = violationIn(this.#history.operations)
    this.#checker.ensure(violation === undefined, violation)
  }

  /** Each consumer starts again, so that the terms that are kept as blobs are read too. */
  async audit(clients) {
    this.#eventsSeen.clear()
    for (const client of clients) await this.#follow(client)
    for (const [at, recordId] of this.#recordIds.entries())
      await this.#read(clients[at % clients.length], recordId)
    this.check()
  }

  async #insert(client) {
    const text = `record ${this.#written.size}`
    const { recordId } = await this.#write(client, text, 'insertRecord', { text }, { to: this.#everyone })
    await this.#history.write(recordId, text, () => undefined)
    this.#recordIds.push(recordId)
    this.#changeable.add(recordId)
    return recordId
  }

  async #update(client, recordId) {
    const text = `record ${this.#written.size}`
    await this.#history
      .write(recordId, text, () => this.#write(client, text, 'updateRecord', recordId, { text }))
      .catch((error) => {
        if (error.code !== 'NOT_FOUND' || this.#changeable.has(recordId)) throw error
      })
  }

  #delete(client, recordId) {
    this.#changeable.delete(recordId)
    return this.#history.write(recordId, undefined, () =>
      this.#write(client, describe({ recordId }), 'deleteRecord', recordId),
    )
  }

  async #write(client, description, order, ...args) {
    this.#written.set(description, undefined)
    const receipt = await this.#checker.perform('log write', client, order, this.#id, ...args)
    this.#written.set(description, receipt.height)
    return receipt
  }

  #read(client, recordId) {
    return this.#history.read(recordId, async () => {
      return (await this.#checker.perform('log read', client, 'readRecord', this.#id, recordId))?.text
    })
  }

  /** A consumer must be given the one sequence, up to the last write acknowledged before it asked. */
  async #follow(client) {
    const checker = this.#checker
    const owed = [...this.#written].filter(([, height]) => height !== undefined)
    let seen = this.#eventsSeen.get(client) ?? 0
    const from = (this.#events[seen - 1]?.height ?? -1) + 1
    for (const event of await checker.perform('log follow', client, 'readEvents', this.#id, from)) {
      const [given, due] = [event, (this.#events[seen++] ??= event)].map((each) => JSON.stringify(each))
      checker.ensure(given === due, `${client.name} was given ${given} where a consumer had ${due}`)
      checker.ensure(this.#written.has(describe(event)), `Nobody wrote ${given}`)
    }
    this.#eventsSeen.set(client, seen)
    const heights = new Map(this.#events.slice(0, seen).map((event) => [describe(event), event.height]))
    checker.ensure(heights.size === seen, 'A write to the log took effect twice')
    const [lost, height] = owed.find(([write, at]) => heights.get(write) !== at) ?? []
    checker.ensure(
      lost === undefined,
      `${client.name} was not given "${lost}", acknowledged in block ${height}`,
    )
  }
}

function describe({ recordId, record }) {
  return record?.text ?? `deletion of ${recordId}`
}
