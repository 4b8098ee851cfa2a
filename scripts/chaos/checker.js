import { appendFileSync } from 'node:fs'
import { setTimeout as sleep } from 'node:timers/promises'
import { KILLED } from './remote.js'

/** What a call may answer while there are faults. Any other error is a failure of the run. */
const SETBACKS = ['UNAVAILABLE', 'TIMEOUT', 'BUSY', 'WRONG_EPOCH', 'NO_SPACE', KILLED]
/** So long that only what is stuck takes longer, even on a busy machine. */
const PATIENCE_MS = 180_000
const POLL_MS = 250

export const isSetback = (error) => SETBACKS.includes(error.code)

/** Keeps the record of a run, and ends the run at the first thing that must not happen. */
export class Checker {
  /** Resolves to what went wrong, if anything does. */
  failure
  /** By kind: how many were `done`, how many of those `underFaults`, and how many met `setbacks`. */
  operations = new Map()
  faults = new Map()
  /** What peers logged as errors. */
  complaints = new Set()
  /** By chain, and then by height: the block, and the first peer that took it as final. */
  chains = new Map()
  votes = new Map()
  activeFaults = 0
  #journal

  constructor(journal) {
    this.#journal = journal
    this.failure = new Promise((resolve) => (this.fail = resolve))
  }

  ensure(condition, failure) {
    if (!condition) this.fail(failure)
  }

  note(entry) {
    appendFileSync(this.#journal, `${JSON.stringify({ time: Date.now(), ...entry })}\n`)
  }

  /** Has a client carry out an order, and counts it. */
  async perform(kind, client, order, ...args) {
    const counts = this.operations.get(kind) ?? { done: 0, underFaults: 0, setbacks: 0 }
    this.operations.set(kind, counts)
    const entry = { began: Date.now(), kind, by: client.name, args }
    const beganUnderFaults = this.activeFaults > 0
    try {
      const result = await client.ask(order, ...args)
      counts.done++
      if (beganUnderFaults && this.activeFaults > 0) counts.underFaults++
      this.note({ ...entry, result })
      return result
    } catch (error) {
      counts.setbacks++
      this.note({ ...entry, error: `${error.code}: ${error.message}` })
      error.message += `, in ${kind} ${JSON.stringify(args)}`
      throw error
    }
  }

  countFault(name) {
    this.faults.set(name, (this.faults.get(name) ?? 0) + 1)
  }

  /** Repeats `look` until it names no flaw and meets no setback. */
  async until(goal, look) {
    const deadline = performance.now() + PATIENCE_MS
    for (let last; ; await sleep(POLL_MS)) {
      const flaws = await look().catch((error) =>
        isSetback(error) ? [error.message] : Promise.reject(error),
      )
      if (!flaws?.length) return
      if (last !== (last = flaws.join())) this.note({ goal, flaws })
      if (performance.now() > deadline)
        throw new Error(`Waited in vain until ${goal}:\n  ${flaws.join('\n  ')}`)
    }
  }

  hear(remote, { block, vote, complaint }) {
    if (block !== undefined) this.#hearBlock(remote.name, block)
    if (vote !== undefined && !remote.isLying) this.#hearVote(remote.name, vote)
    if (complaint !== undefined) this.complaints.add(complaint)
  }

  #hearBlock(name, { chain, height, id }) {
    const blocks = this.chains.get(chain) ?? new Map()
    const first = blocks.get(height) ?? { id, name }
    this.chains.set(chain, blocks.set(height, first))
    this.ensure(
      first.id === id,
      `A fork of ${chain}: block ${height} is ${first.id} at ${first.name} and ${id} at ${name}`,
    )
  }

  #hearVote(name, { slot, value }) {
    const first = this.votes.get(`${name} ${slot}`) ?? value
    this.votes.set(`${name} ${slot}`, first)
    this.ensure(first === value, `${name} contradicted its ${slot}: ${first}, then ${value}`)
  }
}
