import { type ChildProcess, fork } from 'node:child_process'
import { once } from 'node:events'
import { deferred, type Deferred } from '../../base/deferred.ts'
import { type ErrorCode, HoldfastError } from '../../base/errors.ts'
import type { Action, Host, LocalHost, Outcome } from '../../devnet/host.ts'
import type { ApiFlags } from '../api-flags.ts'

export interface Order {
  id: number
  action: Action
  args: unknown[]
}

export interface Report {
  id: number
  result?: unknown
  error?: { code: ErrorCode; message: string }
}

const KILL_AFTER_MS = 15_000

/** A host in a process of its own. One that dies stays dead, since testers kill peers on purpose. */
export class ChildHost implements Host {
  readonly #child: ChildProcess
  readonly #exited: Promise<unknown>
  readonly #pending = new Map<number, Deferred<unknown>>()
  readonly #addresses = new Map<unknown, string[]>()
  #lastId = 0

  constructor(dir: string, flags: ApiFlags) {
    this.#child = fork(new URL('child.js', import.meta.url), [dir, JSON.stringify(flags)], {
      stdio: ['ignore', 'ignore', 'inherit', 'ipc'],
    })
    this.#child.on('message', ({ id, result, error }: Report) => {
      if (error === undefined) this.#pending.get(id)?.resolve(result)
      else this.#pending.get(id)?.reject(new HoldfastError(error.code, error.message))
      this.#pending.delete(id)
    })
    this.#exited = once(this.#child, 'exit')
      .catch(() => undefined)
      .then(() => {
        for (const { reject } of this.#pending.values()) reject(this.#gone())
      })
  }

  get isAlive(): boolean {
    return this.#child.connected
  }

  get pid(): number | undefined {
    return this.#child.pid
  }

  addressesOf(index: number): string[] {
    return this.isAlive ? (this.#addresses.get(index) ?? []) : []
  }

  async order<Name extends Action>(action: Name, ...args: Parameters<LocalHost[Name]>): Outcome<Name> {
    const result = await this.#send({ id: ++this.#lastId, action, args })
    const [index] = args
    if (action === 'startPeer') this.#addresses.set(index, result as string[])
    if (action === 'stopPeer') this.#addresses.delete(index)
    return result as never
  }

  async stop(): Promise<void> {
    const timer = setTimeout(() => this.#child.kill('SIGKILL'), KILL_AFTER_MS)
    if (this.#child.connected) this.#child.disconnect()
    await this.#exited
    clearTimeout(timer)
  }

  #send(order: Order): Promise<unknown> {
    const answer = deferred<unknown>()
    this.#pending.set(order.id, answer)
    this.#child.send(order, (error) => error && answer.reject(this.#gone()))
    return answer.promise
  }

  #gone(): HoldfastError {
    return new HoldfastError('UNAVAILABLE', `The devnet's process ${this.pid ?? ''} has ended`)
  }
}
