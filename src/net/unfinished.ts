import { onAbort } from '../base/signals.ts'
import type { Channel } from './channel.ts'

/** A slow asker serves its older work first, so one of its streams may rest for long. */
const ABANDONED_MS = 10 * 60_000

interface Account {
  cost: number
  bodies: number
  close(): void
}

/**
 * Bounds the bodies that a server holds for peers that have yet to send or take the rest. The stream that
 * has been still for longest gives way, so that unfinished messages cannot lock others out.
 */
export class Unfinished {
  readonly #budget: number
  readonly #accounts = new Map<Channel, Account>()
  #cost = 0

  constructor(budget: number) {
    this.#budget = budget
  }

  /** Returns the way to say that the body is finished. */
  add(channel: Channel, cost: number): () => void {
    this.#makeRoom(cost)
    if (channel.signal.aborted) return () => undefined
    const account = this.#accounts.get(channel) ?? this.#open(channel)
    account.bodies++
    account.cost += cost
    this.#cost += cost
    let isFinished = false
    return () => {
      if (isFinished || this.#accounts.get(channel) !== account) return
      isFinished = true
      account.cost -= cost
      this.#cost -= cost
      if (--account.bodies === 0) account.close()
    }
  }

  #open(channel: Channel): Account {
    const watch = setInterval(() => {
      if (performance.now() - channel.movedAt > ABANDONED_MS)
        channel.frames.close('it left a message unfinished')
    }, ABANDONED_MS / 2)
    const close = (): void => {
      clearInterval(watch)
      stopListening()
      this.#cost -= account.cost
      this.#accounts.delete(channel)
    }
    const account = { cost: 0, bodies: 0, close }
    const stopListening = onAbort(channel.signal, close)
    this.#accounts.set(channel, account)
    return account
  }

  #makeRoom(cost: number): void {
    if (this.#cost + cost <= this.#budget) return
    for (const [channel, account] of [...this.#accounts].sort(([a], [b]) => a.movedAt - b.movedAt)) {
      if (this.#cost + cost <= this.#budget) return
      if (account.cost > 0) channel.frames.close('it is too slow for a busy peer')
    }
  }
}
