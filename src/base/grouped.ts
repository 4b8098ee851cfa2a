import { deferred, type Deferred } from './deferred.ts'

/**
 * Does one slow job for many callers: items added while a job runs share the next one. Jobs run in
 * order, and never overlap.
 */
export class Grouped<T, R = void> {
  readonly #job: (items: T[]) => Promise<R>
  #next: { items: T[]; done: Deferred<R> } | undefined
  #draining: Promise<void> | undefined

  constructor(job: (items: T[]) => Promise<R>) {
    this.#job = job
  }

  /** Settles with a job that started after this call. */
  add(item: T): Promise<R> {
    const next = (this.#next ??= { items: [], done: deferred<R>() })
    next.items.push(item)
    this.#draining ??= Promise.resolve().then(() => this.#drain())
    return next.done.promise
  }

  async idle(): Promise<void> {
    await this.#draining
  }

  async #drain(): Promise<void> {
    while (this.#next !== undefined) {
      const { items, done } = this.#next
      this.#next = undefined
      await this.#job(items).then(done.resolve, done.reject)
    }
    this.#draining = undefined
  }
}
