/** The same choices for the same seed (SplitMix32). */
export function seededRandom(seed) {
  let state = seed
  const next = () => {
    state = (state + 0x9e3779b9) | 0
    let mixed = Math.imul(state ^ (state >>> 16), 0x21f0aaad)
    mixed = Math.imul(mixed ^ (mixed >>> 15), 0x735a2d97)
    return ((mixed ^ (mixed >>> 15)) >>> 0) / 2 ** 32
  }
  const below = (bound) => Math.floor(next() * bound)
  return { next, below, chance: (odds) => next() < odds, pick: (items) => items[below(items.length)] }
}

/** Simulated time: events run in order, and none takes any. */
export class Timeline {
  now = 0
  /** Latest first. */
  #events = []

  /** Returns the way to cancel. */
  after(ms, act) {
    const event = { at: this.now + ms, act }
    this.#events.splice(this.#events.findLastIndex(({ at }) => at > event.at) + 1, 0, event)
    return () => (event.act = undefined)
  }

  async runUntil(isDone, endMs) {
    while (!isDone() && this.#events.at(-1)?.at <= endMs) {
      const { at, act } = this.#events.pop()
      this.now = at
      act?.()
      // Lets the promises that the event settled run before time moves on.
      await undefined
    }
  }
}
