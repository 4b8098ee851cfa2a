import { abortable } from './signals.ts'

/** Tells listeners and waiters that something changed. */
export class Changes<T = void> {
  readonly #listeners = new Set<(change: T) => void>()

  /** Returns the way to stop listening. */
  listen(listener: (change: T) => void): () => void {
    this.#listeners.add(listener)
    return () => this.#listeners.delete(listener)
  }

  announce(change: T): void {
    for (const listener of [...this.#listeners]) listener(change)
  }

  /** Resolves once `condition` holds, which is checked now and after every change. */
  async until(condition: () => boolean, signal: AbortSignal): Promise<void> {
    while (!condition()) await this.next(signal)
  }

  async next(signal: AbortSignal): Promise<T> {
    let stopListening = (): void => undefined
    try {
      return await abortable(new Promise<T>((resolve) => (stopListening = this.listen(resolve))), signal)
    } finally {
      stopListening()
    }
  }
}
