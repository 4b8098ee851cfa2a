import { HoldfastError } from './errors.ts'
import { onAbort, throwIfAborted } from './signals.ts'

interface Waiter {
  cost: number
  admit(): void
}

/** Shares out a budget, first come first served, with a bounded queue. */
export class Limiter {
  readonly #budget: number
  readonly #queueBudget: number
  readonly #waiters = new Set<Waiter>()
  #used = 0
  #queued = 0

  /** `queueBudget` is the total cost that may wait; beyond it callers get `BUSY`. */
  constructor(budget: number, queueBudget: number) {
    this.#budget = budget
    this.#queueBudget = queueBudget
  }

  /** Resolves to the function that gives the share back. A cost above the budget runs alone. */
  async acquire(cost: number, signal?: AbortSignal): Promise<() => void> {
    throwIfAborted(signal)
    if (this.#waiters.size === 0 && this.#fits(cost)) this.#used += cost
    else await this.#wait(cost, signal)
    let held = cost
    return () => {
      this.#used -= held
      held = 0
      this.#admitWaiters()
    }
  }

  async run<T>(work: () => Promise<T>, signal?: AbortSignal, cost = 1): Promise<T> {
    const release = await this.acquire(cost, signal)
    try {
      return await work()
    } finally {
      release()
    }
  }

  get idle(): boolean {
    return this.#used === 0
  }

  /** Whether no more work may wait. */
  get isFull(): boolean {
    return this.#queued >= this.#queueBudget
  }

  #fits(cost: number): boolean {
    return this.#used === 0 || this.#used + cost <= this.#budget
  }

  #wait(cost: number, signal: AbortSignal | undefined): Promise<void> {
    if (this.#queued + cost > this.#queueBudget) {
      throw new HoldfastError('BUSY', 'Too much work is waiting; try again shortly')
    }
    return new Promise((resolve, reject) => {
      const waiter = {
        cost,
        admit: (): void => {
          stopListening()
          resolve()
        },
      }
      this.#waiters.add(waiter)
      this.#queued += cost
      const stopListening = onAbort(signal, (error) => {
        this.#dequeue(waiter)
        reject(error)
        this.#admitWaiters()
      })
    })
  }

  #dequeue(waiter: Waiter): void {
    this.#waiters.delete(waiter)
    this.#queued -= waiter.cost
  }

  #admitWaiters(): void {
    for (const waiter of this.#waiters) {
      if (!this.#fits(waiter.cost)) return
      this.#dequeue(waiter)
      this.#used += waiter.cost
      waiter.admit()
    }
  }
}

const MAX_WAITERS_PER_KEY = 1024

/** Runs work on one key at a time. */
export class KeyedLock {
  readonly #locks = new Map<string, Limiter>()

  async run<T>(key: string, work: () => Promise<T>, signal?: AbortSignal): Promise<T> {
    const lock = this.#locks.get(key) ?? new Limiter(1, MAX_WAITERS_PER_KEY)
    this.#locks.set(key, lock)
    try {
      return await lock.run(work, signal)
    } finally {
      if (lock.idle && this.#locks.get(key) === lock) this.#locks.delete(key)
    }
  }
}
