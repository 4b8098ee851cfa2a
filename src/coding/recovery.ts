// Choosing the symbols to decode from.
import { ensure, present } from '../base/errors.ts'
import { range } from '../base/lists.ts'

export interface Choice {
  /** For each source position: itself if it is known, or else a recovery position to stand in. */
  positions: number[]
  parts: Uint8Array[]
  isSource: boolean
}

/** Prefers source positions, which need no decoding. `what` names the parts in the error. */
export function choose(known: ReadonlyMap<number, Uint8Array>, needed: number, what: string): Choice {
  ensureEnough(known.size, needed, what)
  // The lowest come out first, which keeps the transform short.
  const standIns = [...known.keys()].filter((position) => position >= needed).sort((a, b) => b - a)
  const positions = range(needed).map((source) => (known.has(source) ? source : present(standIns.pop())))
  return {
    positions,
    parts: positions.map((position) => present(known.get(position))),
    isSource: positions.every((position) => position < needed),
  }
}

export function ensureEnough(given: number, needed: number, what: string): void {
  ensure(given >= needed, 'UNAVAILABLE', `Decoding needs ${needed} ${what}, but has only ${given}`)
}
