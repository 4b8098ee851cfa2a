import { randomBytes } from 'node:crypto'
import { setImmediate as nextTurn } from 'node:timers/promises'
import { distinctKeys, equalBytes, MiB, NO_BYTES, toBase64Url, toHex } from '../../base/bytes.ts'
import { Changes } from '../../base/changes.ts'
import { deferred, type Deferred } from '../../base/deferred.ts'
import { ensure, HoldfastError, reportedError } from '../../base/errors.ts'
import { Recent } from '../../base/recent.ts'
import { abortError, Scope } from '../../base/signals.ts'
import { Command } from '../../generated/log.ts'
import { STREAM_BYTES, transactionId } from '../ids.ts'
import { MAX_BUNDLE_BYTES, MAX_BUNDLE_TRANSACTIONS } from '../limits.ts'
import { sealBundle } from '../records/bundles.ts'
import { Audience } from '../records/encryption.ts'
import { signTransaction } from '../records/transactions.ts'
import type { LogSource } from '../source.ts'
import { type Backlog, Courier, type Placed } from './delivery.ts'
import type { Written } from './types.ts'

/** A command before it has its nonce. */
export interface Draft {
  command: Command
  recordId: Uint8Array
  json: Uint8Array
  fields: string[]
  /** `undefined` keeps the record's consumers. */
  audience: Audience | undefined
  signal: AbortSignal | undefined
}

interface Queued extends Draft {
  done: Deferred<Written>
}

interface Stream {
  id: Uint8Array
  nonce: number
  /** Of the bundles on their way, by first nonce. */
  flights: Map<number, Scope>
  /** Settles when the latest bundle has landed or failed. */
  landed?: Promise<void>
}

const MAX_BUNDLES_IN_FLIGHT = 12
const MAX_QUEUED_BYTES = 256 * MiB
/** What a waiting call takes in memory, besides its record. */
const QUEUED_OVERHEAD = 1024

function missingRecord(recordId: Uint8Array): HoldfastError {
  return new HoldfastError(
    'NOT_FOUND',
    `The log has no record ${toBase64Url(recordId)}; it may have been deleted`,
  )
}

/** Signs this peer's commands for one log in the order of its calls, and sees them into the chain. */
export class Producer {
  readonly #source: LogSource
  readonly #courier: Courier
  readonly #consumersOf: (recordId: Uint8Array, signal: AbortSignal) => Promise<Uint8Array[] | undefined>
  readonly #audiences = new Recent<string, Audience>(256)
  readonly #audienceOfRecord = new Recent<string, Audience>(16_384)
  readonly #queue = new Set<Queued>()
  readonly #landings = new Changes()
  #alone: Audience | undefined
  #queuedBytes = 0
  #inFlight = 0
  #isPumping = false
  #stream: Stream | undefined

  constructor(
    source: LogSource,
    backlog: Backlog,
    consumersOf: (recordId: Uint8Array, signal: AbortSignal) => Promise<Uint8Array[] | undefined>,
  ) {
    this.#source = source
    this.#courier = new Courier(source, backlog)
    this.#consumersOf = consumersOf
  }

  /** A producer can always read what it wrote. */
  audienceFor(consumers: readonly Uint8Array[]): Audience {
    if (consumers.length === 0) return (this.#alone ??= new Audience([this.#source.context.network.self]))
    const keys = distinctKeys([this.#source.context.network.self, ...consumers])
    return this.#audiences.obtain(keys.map(toHex).join(), () => new Audience(keys))
  }

  write(draft: Draft): Promise<Written> {
    const { tasks } = this.#source.context
    if (tasks.signal.aborted) throw abortError(tasks.signal)
    this.#stream ??= this.#openStream()
    ensure(
      this.#queuedBytes < MAX_QUEUED_BYTES,
      'BUSY',
      'Too many records are waiting; await some before adding more',
    )
    const done = deferred<Written>()
    this.#queue.add(Object.assign(draft, { done }))
    this.#queuedBytes += draft.json.length + QUEUED_OVERHEAD
    if (!this.#isPumping) tasks.spawn('producing', (signal) => this.#pump(signal))
    return done.promise
  }

  #seat(): number {
    const { basics, context } = this.#source
    const seat = basics.charter.producers.findIndex((key) => equalBytes(key, context.network.self))
    ensure(
      seat >= 0,
      'UNAUTHORIZED',
      "This peer is not one of the log's producers, which its owner named at its creation",
    )
    return seat
  }

  async #pump(signal: AbortSignal): Promise<void> {
    this.#isPumping = true
    try {
      while (this.#queue.size > 0) {
        await nextTurn()
        await this.#landings.until(() => this.#inFlight < MAX_BUNDLES_IN_FLIGHT, signal)
        const [head] = this.#queue
        if (head !== undefined && this.#audienceOf(head) === null) await this.#inherit(head, signal)
        this.#sendBundle()
      }
    } catch (error) {
      for (const queued of this.#queue) this.#take(queued).reject(error)
    } finally {
      this.#isPumping = false
    }
  }

  #take(queued: Queued): Deferred<Written> {
    this.#queue.delete(queued)
    this.#queuedBytes -= queued.json.length + QUEUED_OVERHEAD
    return queued.done
  }

  /** `undefined` in a public log, and `null` if the chain must be asked. */
  #audienceOf({ audience, recordId }: Draft): Audience | undefined | null {
    if (this.#source.basics.charter.isPublic) return undefined
    return audience ?? this.#audienceOfRecord.get(toHex(recordId)) ?? null
  }

  async #inherit(queued: Queued, signal: AbortSignal): Promise<void> {
    // A change that is still on its way may name other consumers than the chain does.
    await this.#landings.until(() => this.#inFlight === 0, signal)
    try {
      const consumers = await this.#consumersOf(queued.recordId, signal)
      if (consumers === undefined) throw missingRecord(queued.recordId)
      queued.audience = this.audienceFor(consumers)
    } catch (error) {
      this.#take(queued).reject(error)
    }
  }

  #sendBundle(): void {
    const { id: log, basics, context } = this.#source
    const { signer, clock } = context
    const stream = (this.#stream ??= this.#openStream())
    const firstNonce = stream.nonce
    const transactions: Uint8Array[] = []
    const calls: Queued[] = []
    let bytes = 0
    for (const queued of this.#queue) {
      const { command, recordId, json, fields, signal } = queued
      const audience = this.#audienceOf(queued)
      if (audience === null || calls.length === MAX_BUNDLE_TRANSACTIONS) break
      if (signal?.aborted) {
        this.#take(queued).reject(abortError(signal))
        continue
      }
      const position = { stream: stream.id, nonce: stream.nonce }
      const transaction = signTransaction(signer, {
        stream: stream.id,
        nonce: stream.nonce,
        log,
        producer: signer.publicKey,
        consumers: audience?.consumers ?? [],
        command,
        recordId,
        schemaUri: basics.charter.schemaUri,
        timestamp: Math.round(clock.now()),
        fields: audience ? fields : [],
        body: command === Command.DELETE ? NO_BYTES : (audience?.encrypt(json, position) ?? json),
      })
      if (calls.length > 0 && bytes + transaction.length > MAX_BUNDLE_BYTES) break
      bytes += transaction.length
      transactions.push(transaction)
      calls.push(queued)
      this.#take(queued)
      if (command === Command.CREATE) queued.recordId = transactionId(stream.id, stream.nonce)
      // With other producers about, only the chain knows a record's consumers.
      if (audience && basics.charter.producers.length === 1)
        this.#audienceOfRecord.set(toHex(queued.recordId), audience)
      stream.nonce++
    }
    if (calls.length === 0) return
    const bundle = sealBundle(signer, log, { stream: stream.id, firstNonce, transactions })
    this.#inFlight++
    const flight = new Scope([context.tasks.signal])
    stream.flights.set(firstNonce, flight)
    stream.landed = this.#courier
      .deliver(bundle, flight.signal, stream.landed)
      .then(
        (placed) => settle(calls, placed),
        (error: unknown) => {
          for (const { done } of calls) done.reject(error)
          this.#abandon(stream, firstNonce, error)
        },
      )
      .finally(() => {
        flight.close()
        stream.flights.delete(firstNonce)
        this.#inFlight--
        this.#landings.announce()
      })
  }

  #openStream(): Stream {
    const id = randomBytes(STREAM_BYTES).fill(this.#seat(), 0, 1)
    return { id, nonce: 0, flights: new Map() }
  }

  /** Later bundles cannot pass one that failed, so they fail with it, and a new stream starts. */
  #abandon(stream: Stream, failedAt: number, error: unknown): void {
    if (this.#stream === stream) this.#stream = undefined
    this.#audienceOfRecord.clear()
    for (const [firstNonce, flight] of stream.flights)
      if (firstNonce > failedAt) flight.close(error instanceof HoldfastError ? error : undefined)
  }
}

function settle(calls: readonly Queued[], { block, first }: Placed): void {
  const notes = new Map(block.listing.notes.map((note) => [note.index, note]))
  calls.forEach(({ recordId, done }, at) => {
    const { code, reason } = notes.get(first + at) ?? { code: '', reason: '' }
    if (code === '') done.resolve({ recordId: toBase64Url(recordId), height: block.header.height })
    else done.reject(code === 'NOT_FOUND' ? missingRecord(recordId) : reportedError(code, reason))
  })
}
