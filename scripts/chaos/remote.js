import { fork } from 'node:child_process'
import { closeSync, openSync, realpathSync } from 'node:fs'
import { join } from 'node:path'
import { Platter } from '../../test/power/platter.js'

/** The code of an order that met a process which the runner had killed. */
export const KILLED = 'KILLED'

const ORDER_DEADLINE_MS = 240_000

/** One peer, through all the processes that run it. */
export class Remote {
  /** Its `id`, `did`, `key` and `addresses`, as of its latest start. */
  identity
  /** Whether its peer takes orders. A paused one does, later. */
  isUp = false
  /** From the start of a lie until its harm is mended. */
  isLying = false
  hasLied = false
  #place
  #checker
  #conditions = {}
  #child
  #ended
  #isPrepared = false
  #isDoomed = false
  #pending = new Map()
  #lastId = 0

  /** `place` has the devnet's folder, this peer's own `dir`, a storage peer's `index`, and any `weakening`. */
  constructor(name, place, checker) {
    this.name = name
    this.#place = place
    this.#checker = checker
  }

  /** Starts a process, but not yet its peer. */
  async spawn() {
    const { devnet, weakening } = this.#place
    const output = openSync(join(devnet, `${this.name}.log`), 'a')
    const child = fork(new URL('child/main.js', import.meta.url), weakening ? [weakening] : [], {
      stdio: ['ignore', output, output, 'ipc'],
      serialization: 'advanced',
    })
    closeSync(output)
    this.#child = child
    this.#isDoomed = false
    this.#ended = new Promise((resolve) =>
      child.once('close', (code, signal) => resolve(this.#bury(signal ?? code))),
    )
    child.on('message', (message) => this.#hear(message))
    await this.#send('prepare', [this.#place])
    this.#isPrepared = true
    await this.impose({})
  }

  async start(contacts) {
    this.identity = await this.#send('start', [contacts])
    this.isUp = true
    return this.identity.addresses
  }

  /** An order for its disk, between `spawn` and `start`. */
  askBeforeStart(order) {
    return this.#send(order, [])
  }

  /** Has its peer carry out one of the orders in `child/`. */
  ask(order, ...args) {
    return this.isUp ? this.#send(order, args) : Promise.reject(this.#killed())
  }

  /** Changes its clock, disk or partition, for this process and the later ones. */
  async impose(changes) {
    Object.assign(this.#conditions, changes)
    if (this.#isPrepared) await this.#send('impose', [this.#conditions]).catch(unlessKilled)
  }

  signal(name) {
    this.#child?.kill(name)
  }

  async kill() {
    this.#isDoomed = true
    this.isUp = false
    this.signal('SIGKILL')
    await this.#ended
  }

  /** Resolves once it has killed itself just after that moment. */
  async dieAfter(moment) {
    this.#isDoomed = true
    await this.ask('dieAfter', moment).catch(unlessKilled)
    await this.#ended
  }

  /** It must be dead. */
  loseUnsynced() {
    new Platter(realpathSync(this.#place.dir)).rollBack()
  }

  #send(order, args) {
    const id = ++this.#lastId
    const hang = () => this.#checker.fail(`${this.name} hangs in ${order}(${JSON.stringify(args)})`)
    const timer = setTimeout(hang, ORDER_DEADLINE_MS)
    return new Promise((resolve, reject) => {
      this.#pending.set(id, { resolve, reject })
      this.#child.send({ id, order, args }, (error) => error && reject(this.#killed()))
    }).finally(() => {
      clearTimeout(timer)
      this.#pending.delete(id)
    })
  }

  #hear({ id, result, error, ...news }) {
    if (id === undefined) this.#checker.hear(this, news)
    else if (error === undefined) this.#pending.get(id)?.resolve(result)
    else this.#pending.get(id)?.reject(Object.assign(new Error(), error, { where: this.name }))
  }

  #bury(cause) {
    this.isUp = this.#isPrepared = false
    if (!this.#isDoomed) this.#checker.fail(`${this.name} ended by itself, with ${cause}; see its log`)
    for (const { reject } of this.#pending.values()) reject(this.#killed())
  }

  #killed() {
    return Object.assign(new Error(`${this.name} was killed`), { code: KILLED })
  }
}

export function unlessKilled(error) {
  if (error.code !== KILLED) throw error
}
