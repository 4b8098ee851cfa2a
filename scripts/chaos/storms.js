// Faults come in storms of several at once. Between storms the harm is mended, which frees the bounds.
import { setTimeout as sleep } from 'node:timers/promises'
import { boundsOf } from './bounds.js'
import { FAULTS } from './faults.js'
import { checkSanctions, mend } from './health.js'

const FAULTS_PER_STORM = 4
const ONSET_MS = [0, 2000]
const LENGTH_MS = [3000, 7000]

/** Deals faults from a shuffled deck, so that each kind comes as often as any other. */
export class Storms {
  #run
  #names
  #deck = []
  #count = 0

  constructor(run, names) {
    this.#run = run
    this.#names = names
  }

  async next() {
    const run = this.#run
    const dice = run.dice.fork(`storm ${this.#count++}`)
    const strikes = this.#deal(await boundsOf(run), dice)
    await Promise.all(strikes.map((strike) => this.#strike(strike, dice.fork(strike.name))))
    await checkSanctions(run)
    if (strikes.some(({ fault }) => fault.harms)) await mend(run)
    await run.load.probe(dice)
  }

  /** A fault that does not fit stays on top for the next storm. */
  #deal(areWithinBounds, dice) {
    const { peers, clients, all } = this.#run.cluster
    const candidates = { fails: peers, leaver: peers, client: clients, anyone: all }
    if (this.#deck.length < FAULTS_PER_STORM) this.#deck.push(...dice.shuffled(this.#names))
    const strikes = []
    this.#deck = [...new Set(this.#deck)].filter((name) => {
      const fault = FAULTS[name]
      const choices = dice
        .shuffled(candidates[fault.victim] ?? [undefined])
        .map((victim) => ({ name, fault, victim }))
      const strike = choices.find((choice) => areWithinBounds([...strikes, choice]))
      const isDealt = strike !== undefined && strikes.length < FAULTS_PER_STORM
      if (isDealt) strikes.push(strike)
      return !isDealt
    })
    if (strikes.length === 0) this.#deck.push(...dice.shuffled(this.#names))
    return strikes
  }

  async #strike({ name, fault, victim }, dice) {
    const { checker, say } = this.#run
    const title = [name, victim?.name].filter(Boolean).join(' ')
    const lengthMs = dice.between(...LENGTH_MS)
    await sleep(dice.between(...ONSET_MS))
    say(title)
    checker.countFault(name)
    checker.activeFaults++
    const describe = (detail) => checker.note({ fault: title, detail })
    await fault.strike({ ...this.#run, victim, dice, describe, hold: () => sleep(lengthMs) })
    checker.activeFaults--
    describe('over')
  }
}
