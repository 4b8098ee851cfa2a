import { setImmediate as nextTurn } from 'node:timers/promises'
import type { Logger } from 'pino'
import type { Changes } from './changes.ts'
import { HoldfastError } from './errors.ts'
import { Scope, sleep, throwIfAborted } from './signals.ts'

export type { Logger }

type Work = (signal: AbortSignal) => unknown

const RETRY_PAUSE_MS = 250

/** Background work that ends with its owner: `stop()` cancels it and waits for it. */
export class Tasks {
  readonly signal: AbortSignal
  readonly #scope = new Scope()
  readonly #running = new Set<Promise<void>>()
  readonly #log: Logger

  constructor(log: Logger) {
    this.signal = this.#scope.signal
    this.#log = log
  }

  /** Starts `work` and logs its failure, since nobody waits for it. */
  spawn(name: string, work: Work): void {
    if (this.signal.aborted) return
    const task = this.#attempt(name, work).finally(() => this.#running.delete(task))
    this.#running.add(task)
  }

  /** Runs `work` again and again, whether or not it fails, with a pause before each run. */
  every(pauseMs: number, name: string, work: Work): void {
    this.spawn(name, async (signal) => {
      for (;;) {
        await sleep(pauseMs, signal)
        await this.#attempt(name, work)
      }
    })
  }

  /** Runs `work` whenever `isDue` holds, which is checked after every change. If it still holds, a pause follows. */
  whenever<T>(changes: Changes<T>, isDue: () => boolean, name: string, work: Work): void {
    this.spawn(name, async (signal) => {
      for (;;) {
        await changes.until(isDue, signal)
        await this.#attempt(name, work)
        // Work that fails with no I/O can be due again before the event loop has turned, and would then hold it for ever.
        await nextTurn()
        throwIfAborted(signal)
        if (isDue()) await sleep(RETRY_PAUSE_MS, signal)
      }
    })
  }

  async stop(): Promise<void> {
    this.#scope.close(new HoldfastError('ABORTED', 'The peer has stopped'))
    await Promise.all(this.#running)
  }

  async #attempt(name: string, work: Work): Promise<void> {
    try {
      await work(this.signal)
    } catch (error) {
      if (this.signal.aborted) return
      const expected = error instanceof HoldfastError && error.code !== 'INTERNAL'
      this.#log[expected ? 'debug' : 'error']({ err: error }, `${name} failed`)
    }
  }
}
