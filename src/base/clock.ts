/** The time of day, in milliseconds since 1970. Tests pass in clocks that are wrong. */
export interface Clock {
  now(): number
}

export const systemClock: Clock = { now: () => Date.now() }

/** Calls back after `ms`. Returns the way to cancel. */
export function after(ms: number, callback: () => void): () => void {
  const timer = setTimeout(callback, ms)
  return () => clearTimeout(timer)
}
