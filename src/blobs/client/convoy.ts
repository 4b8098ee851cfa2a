import { deferred, type Deferred } from '../../base/deferred.ts'

/**
 * Lets writes that do the same step at once finish it together, so that their ledger calls share a
 * block. A lone write never waits.
 */
export class Convoy {
  readonly #longestWaitMs: number
  #underWay = 0
  #waiting: { departure: Deferred<void>; timer: NodeJS.Timeout } | undefined

  constructor(longestWaitMs: number) {
    this.#longestWaitMs = longestWaitMs
  }

  async travel<T>(step: Promise<T>): Promise<T> {
    this.#underWay++
    const result = await step.finally(() => {
      if (--this.#underWay === 0) this.#depart()
    })
    if (this.#underWay === 0) return result
    this.#waiting ??= { departure: deferred(), timer: setTimeout(() => this.#depart(), this.#longestWaitMs) }
    await this.#waiting.departure.promise
    return result
  }

  #depart(): void {
    clearTimeout(this.#waiting?.timer)
    this.#waiting?.departure.resolve()
    this.#waiting = undefined
  }
}
