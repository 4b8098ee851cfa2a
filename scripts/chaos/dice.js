import { createHash } from 'node:crypto'

/** The same throws for the same seed. */
export class Dice {
  #seed
  #throws = 0

  constructor(seed) {
    this.#seed = seed
  }

  /** Dice of their own, so that one user's throws do not shift another's. */
  fork(name) {
    return new Dice(`${this.#seed}/${name}`)
  }

  /** A whole number from `least` to `most`. */
  between(least, most) {
    const digest = createHash('sha256').update(`${this.#seed}#${this.#throws++}`).digest()
    return least + (digest.readUIntBE(0, 6) % (most - least + 1))
  }

  oneIn(count) {
    return this.between(1, count) === 1
  }

  pick(choices) {
    return choices.length === 0 ? undefined : choices[this.between(0, choices.length - 1)]
  }

  shuffled(items) {
    const left = [...items]
    return items.map(() => left.splice(this.between(0, left.length - 1), 1)[0])
  }
}
