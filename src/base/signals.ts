import { setMaxListeners } from 'node:events'
import { after } from './clock.ts'
import { HoldfastError } from './errors.ts'

/** Why `signal` fired, as a coded error. */
export function abortError(signal: AbortSignal): HoldfastError {
  const reason: unknown = signal.reason
  return reason instanceof HoldfastError
    ? reason
    : new HoldfastError('ABORTED', 'The operation was cancelled', { cause: reason })
}

export function throwIfAborted(signal: AbortSignal | undefined): void {
  if (signal?.aborted) throw abortError(signal)
}

/** Node searches all of a signal's listeners to add or remove one, so a scope's signal has a set of its own. */
const LISTENERS = Symbol('listeners')
type ScopeSignal = AbortSignal & { [LISTENERS]?: Set<() => void> }

/** Calls `listener` when `signal` fires, or now if it has. Returns the way to stop listening. */
export function onAbort(
  signal: AbortSignal | undefined,
  listener: (error: HoldfastError) => void,
): () => void {
  if (signal === undefined || signal.aborted) {
    if (signal) listener(abortError(signal))
    return () => undefined
  }
  const notify = (): void => listener(abortError(signal))
  const listeners = (signal as ScopeSignal)[LISTENERS]?.add(notify)
  if (listeners !== undefined) return () => void listeners.delete(notify)
  signal.addEventListener('abort', notify, { once: true })
  return () => signal.removeEventListener('abort', notify)
}

export interface Deadline {
  ms: number
  /** Completes "Timed out after 5 s …". */
  while: string
  /** For a deadline that keeps another time than the wall's. */
  timer?: typeof after
}

export function timedOut(deadline: Deadline): HoldfastError {
  return new HoldfastError('TIMEOUT', `Timed out after ${deadline.ms / 1000} s ${deadline.while}`)
}

const FINISHED = new HoldfastError('ABORTED', 'The operation has ended')

/**
 * A signal that fires when a parent does, at its deadline, or on `close()`. It stands in for
 * `AbortSignal.any`, which leaks into a long-lived parent.
 */
export class Scope {
  readonly signal: AbortSignal
  readonly #controller = new AbortController()
  readonly #listeners = new Set<() => void>()
  readonly #cleanUps: (() => void)[] = []

  constructor(parents: readonly (AbortSignal | undefined)[] = [], deadline?: Deadline) {
    this.signal = Object.assign(this.#controller.signal, { [LISTENERS]: this.#listeners })
    setMaxListeners(0, this.signal)
    if (deadline !== undefined) {
      const expire = (): void => this.close(timedOut(deadline))
      this.#cleanUps.push((deadline.timer ?? after)(deadline.ms, expire))
    }
    for (const parent of parents) {
      if (!this.signal.aborted) this.#cleanUps.push(onAbort(parent, (error) => this.close(error)))
    }
  }

  close(reason: HoldfastError = FINISHED): void {
    for (const cleanUp of this.#cleanUps.splice(0)) cleanUp()
    this.#controller.abort(reason)
    for (const notify of this.#listeners) {
      this.#listeners.delete(notify)
      notify()
    }
  }
}

/** Runs `work` in a scope that closes when it ends, which cancels whatever it left running. */
export async function scoped<T>(
  parents: readonly (AbortSignal | undefined)[],
  work: (signal: AbortSignal) => Promise<T>,
  deadline?: Deadline,
): Promise<T> {
  const scope = new Scope(parents, deadline)
  try {
    throwIfAborted(scope.signal)
    return await work(scope.signal)
  } finally {
    scope.close()
  }
}

/** Runs `work` until it is done or `ms` have passed. Running out of time is no failure, and gives `undefined`. */
export async function atMost<T>(
  ms: number,
  signal: AbortSignal,
  work: (signal: AbortSignal) => Promise<T>,
  timer = after,
): Promise<T | undefined> {
  const scope = new Scope([signal], { ms, while: 'waiting', timer })
  try {
    return await work(scope.signal)
  } catch (error) {
    throwIfAborted(signal)
    if (!scope.signal.aborted) throw error
    return undefined
  } finally {
    scope.close()
  }
}

/** Stops waiting for `promise` when one of the signals fires. The work behind it goes on. */
export function abortable<T>(promise: Promise<T>, ...signals: (AbortSignal | undefined)[]): Promise<T> {
  const stops: (() => void)[] = []
  const waiting = new Promise<T>((resolve, reject) => {
    promise.then(resolve, reject)
    for (const signal of signals) stops.push(onAbort(signal, reject))
  })
  // However the wait ends: a long-lived signal must not keep a listener for a promise that never settles.
  const stopListening = (): void => stops.forEach((stop) => stop())
  waiting.then(stopListening, stopListening)
  return waiting
}

const LONGEST_TIMER_MS = 2 ** 31 - 1

export async function sleep(ms: number, signal: AbortSignal | undefined): Promise<void> {
  let timer: NodeJS.Timeout | undefined
  try {
    await abortable(
      new Promise((resolve) => (timer = setTimeout(resolve, Math.min(ms, LONGEST_TIMER_MS)))),
      signal,
    )
  } finally {
    clearTimeout(timer)
  }
  if (ms > LONGEST_TIMER_MS) await sleep(ms - LONGEST_TIMER_MS, signal)
}
