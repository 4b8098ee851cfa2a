import type { Logger } from 'pino'
import { HoldfastError } from './errors.ts'
import { Scope, sleep } from './signals.ts'

export type { Logger }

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
  spawn(name: string, work: (signal: AbortSignal) => Promise<unknown>): void {
    if (this.signal.aborted) return
    const task = this.#attempt(name, work).finally(() => this.#running.delete(task))
    this.#running.add(task)
  }

  /** Runs `work` again and again, whether or not it fails, with a pause before each run. */
  every(pauseMs: number, name: string, work: (signal: AbortSignal) => Promise<unknown> | undefined): void {
    this.spawn(name, async (signal) => {
      for (;;) {
        await sleep(pauseMs, signal)
        await this.#attempt(name, work)
      }
    })
  }

  async stop(): Promise<void> {
    this.#scope.close(new HoldfastError('ABORTED', 'The peer has stopped'))
    await Promise.all(this.#running)
  }

  async #attempt(name: string, work: (signal: AbortSignal) => Promise<unknown> | undefined): Promise<void> {
    try {
      await work(this.signal)
    } catch (error) {
      if (this.signal.aborted) return
      const expected = error instanceof HoldfastError && error.code !== 'INTERNAL'
      this.#log[expected ? 'debug' : 'error']({ err: error }, `${name} failed`)
    }
  }
}
