import { setImmediate as nextTurn } from 'node:timers/promises'
import { KiB } from '../base/bytes.ts'
import { deferred, type Deferred } from '../base/deferred.ts'
import { ensure, type HoldfastError, reportedError } from '../base/errors.ts'
import { abortable, throwIfAborted } from '../base/signals.ts'
import { doWork } from '../crypto/work.ts'
import type { Call } from '../generated/ledger.ts'
import { MAX_CALLS, MAX_TRANSACTION_BYTES, signTransaction } from './chain/transactions.ts'
import { deliver, MAX_TRANSACTIONS_IN_FLIGHT } from './delivery.ts'
import type { Follower } from './follower.ts'
import type { CallType } from './module.ts'
import type { Parts } from './parts.ts'
import { accountOf, openAccount, openingWork } from './rules/accounts.ts'

interface Queued {
  call: Call
  done: Deferred<void>
}

const MAX_QUEUED_CALLS = 16_384
// Leaves room for the envelope, each call's name, and a call that opens the account.
const MAX_BUNDLE_BYTES = MAX_TRANSACTION_BYTES - 16 * KiB

export function callOf<T>(type: CallType<T>, payload: T): Call {
  return { type: type.name, payload: type.payload.encode(payload) }
}

/** Makes this peer's calls. Calls that wait at the same time share a transaction. */
export class Submitter {
  readonly #parts: Parts
  readonly #follower: Follower
  readonly #queue = new Set<Queued>()
  #inFlight = 0
  #opening: Promise<Call> | undefined

  constructor(parts: Parts, follower: Follower) {
    this.#parts = parts
    this.#follower = follower
  }

  async submit(call: Call, signal: AbortSignal | undefined): Promise<void> {
    const { tasks } = this.#parts
    throwIfAborted(signal)
    ensure(
      call.payload.length <= MAX_BUNDLE_BYTES,
      'TOO_LARGE',
      `A call to ${call.type} is too large for the ledger`,
    )
    ensure(
      this.#queue.size < MAX_QUEUED_CALLS,
      'BUSY',
      'Too many ledger calls are waiting; make fewer at once',
    )
    const queued = { call, done: deferred() }
    this.#queue.add(queued)
    if (this.#inFlight < MAX_TRANSACTIONS_IN_FLIGHT) tasks.spawn('submitting', () => this.#sendQueued())
    await abortable(queued.done.promise, tasks.signal, signal).finally(() => this.#queue.delete(queued))
  }

  async #sendQueued(): Promise<void> {
    this.#inFlight++
    await nextTurn()
    for (let bundle = this.#takeBundle(); bundle.length > 0; bundle = this.#takeBundle()) {
      const taken = bundle
      await this.#send(taken).catch((error: unknown) => {
        // What waits behind would meet the same network, one bundle after another.
        for (const { done } of [...taken, ...this.#queue]) done.reject(error)
        this.#queue.clear()
      })
    }
    this.#inFlight--
  }

  #takeBundle(): Queued[] {
    const bundle: Queued[] = []
    let bytes = 0
    for (const queued of this.#queue) {
      bytes += queued.call.payload.length
      if (bundle.length === MAX_CALLS - 1 || bytes > MAX_BUNDLE_BYTES) break
      bundle.push(queued)
      this.#queue.delete(queued)
    }
    return bundle
  }

  async #send(bundle: Queued[]): Promise<void> {
    const { chain, signer } = this.#parts
    this.#parts.database.ensureRoom()
    await this.#follower.freshen()
    const opening = accountOf(chain.state, signer.publicKey).opened ? [] : [await this.#openingCall()]
    const hopeful = await this.#refuseHopeless(opening, bundle)
    if (hopeful.length === 0) return
    const calls = [...opening, ...hopeful.map(({ call }) => call)]
    const receipt = await deliver(this.#parts, this.#follower, signTransaction(signer, calls, chain.height))
    if (receipt === undefined) return this.#send(hopeful)
    hopeful.forEach(({ call, done }, at) => {
      const code = receipt.outcomes[opening.length + at]
      if (!code) return done.resolve()
      // A receipt holds only a code, so the call is tried again here for its words.
      const [error] = this.#tryOut([call])
      done.reject(
        error?.code === code ? error : reportedError(code, `The ledger refused ${call.type} with ${code}`),
      )
    })
  }

  /** Rejects the calls that fail even on an up-to-date state, and returns the others. */
  async #refuseHopeless(opening: Call[], bundle: Queued[]): Promise<Queued[]> {
    const tryOut = (): (HoldfastError | undefined)[] =>
      this.#tryOut([...opening, ...bundle.map(({ call }) => call)]).slice(opening.length)
    if (tryOut().every((error) => error === undefined)) return bundle
    await this.#follower.refresh()
    const errors = tryOut()
    return bundle.filter(({ done }, at) => {
      if (errors[at] !== undefined) done.reject(errors[at])
      return errors[at] === undefined
    })
  }

  #tryOut(calls: Call[]): (HoldfastError | undefined)[] {
    const { chain, signer } = this.#parts
    return chain.rulebook.tryOut(chain.state, chain.height + 1, signer.publicKey, calls)
  }

  #openingCall(): Promise<Call> {
    const { chain, signer, tasks } = this.#parts
    const subject = openingWork(signer.networkId, signer.publicKey)
    this.#opening ??= doWork(subject, chain.rulebook.genesis.workBits, tasks.signal).then((nonce) =>
      callOf(openAccount, { nonce }),
    )
    return this.#opening
  }
}
