import { NO_BYTES, utf8 } from '../../base/bytes.ts'
import { ensure, HoldfastError, toError } from '../../base/errors.ts'
import { checked, signalOf } from '../../base/options.ts'
import { forEachAhead } from '../../base/pipeline.ts'
import { abortable, Scope, scoped } from '../../base/signals.ts'
import { parseDid } from '../../crypto/did.ts'
import { Command } from '../../generated/log.ts'
import { Epochs } from '../../ledger/lifetimes.ts'
import { formatLogId, parseRecordId } from '../ids.ts'
import { extendLog, retireLog } from '../ledger/leases.ts'
import { checkpoints } from '../ledger/records.ts'
import { MAX_FIELDS, MAX_RECORD_BYTES } from '../limits.ts'
import { ensureOnSchema, type Rules } from '../records/transactions.ts'
import type { JsonObject } from '../schema/vetting.ts'
import type { LogSource } from '../source.ts'
import { Consumer } from './consumer.ts'
import type { Backlog } from './delivery.ts'
import { describeLog, leadersMempool, statusOf } from './inspection.ts'
import { Subscribing, Writing } from './options.ts'
import { type Draft, Producer } from './producer.ts'
import type {
  Cancellable,
  LogEvent,
  LogInfo,
  LogRecord,
  MempoolEntry,
  ProvenEvent,
  SubscribeOptions,
  TransactionStatus,
  WriteOptions,
  Written,
} from './types.ts'

const RENEWED_AT_ONCE = 64

export function toJson(value: unknown, what: string): string {
  try {
    // In a list, what JSON cannot hold becomes `null`.
    return JSON.stringify([value]).slice(1, -1)
  } catch (cause) {
    throw new HoldfastError(
      'INVALID_INPUT',
      `The ${what} cannot be written as JSON: ${toError(cause).message}`,
      { cause },
    )
  }
}

/** One app's chain of records. */
export class Log {
  readonly id: string
  readonly schema: JsonObject
  readonly #source: LogSource
  readonly #rules: Rules
  readonly #consumer: Consumer
  readonly #producer: Producer

  constructor(source: LogSource, rules: Rules, backlog: Backlog) {
    this.id = formatLogId(source.id)
    this.schema = structuredClone(rules.validator.schema)
    this.#source = source
    this.#rules = rules
    this.#consumer = new Consumer(source, rules)
    this.#producer = new Producer(source, backlog, (recordId, signal) =>
      this.#consumer.consumersOf(recordId, signal),
    )
  }

  /** Resolves once the record is final. Calls take effect in the order in which they were made. */
  async insert(record: object, options: WriteOptions = {}): Promise<Written> {
    const { to = [], signal } = checked(Writing, options, 'option')
    return this.#write(Command.CREATE, NO_BYTES, this.#encode(record), to, signal)
  }

  /** Replaces the whole record. */
  async update(recordId: string, record: object, options: WriteOptions = {}): Promise<Written> {
    const { to, signal } = checked(Writing, options, 'option')
    return this.#write(Command.UPDATE, parseRecordId(recordId), this.#encode(record), to, signal)
  }

  async delete(recordId: string, options: Cancellable = {}): Promise<Written> {
    const signal = signalOf(options)
    return this.#write(
      Command.DELETE,
      parseRecordId(recordId),
      { json: NO_BYTES, fields: [] },
      undefined,
      signal,
    )
  }

  /** The newest version, or `undefined` if there is no such record or it was deleted. */
  read(recordId: string, options?: Cancellable): Promise<LogRecord | undefined> {
    return this.#run(options, (signal) => this.#consumer.read(parseRecordId(recordId), signal))
  }

  /** The record's newest change, which may be its deletion, with the proof that it is final. */
  prove(recordId: string, options?: Cancellable): Promise<ProvenEvent | undefined> {
    return this.#run(options, (signal) => this.#consumer.prove(parseRecordId(recordId), signal))
  }

  /** The change that a proof shows. A later one may have followed. */
  verify(proof: string, options?: Cancellable): Promise<LogEvent> {
    return this.#run(options, (signal) => {
      ensure(typeof proof === 'string', 'INVALID_INPUT', 'A proof is the text that `prove` gave')
      return this.#consumer.verify(proof, signal)
    })
  }

  /** Every change addressed to this peer, in the chain's order. An aborted signal throws `ABORTED`. */
  async *subscribe(options: SubscribeOptions = {}): AsyncGenerator<LogEvent> {
    const { from, follow, signal } = checked(Subscribing, options, 'option')
    const scope = new Scope([signal, this.#source.context.tasks.signal])
    try {
      yield* this.#consumer.subscribe(from, follow, scope.signal)
    } finally {
      scope.close()
    }
  }

  info(options?: Cancellable): Promise<LogInfo> {
    return this.#run(options, (signal) => describeLog(this.#source, signal))
  }

  /** Of a transaction. An insert's id is its record's. */
  status(transactionId: string, options?: Cancellable): Promise<TransactionStatus> {
    return this.#run(options, (signal) => statusOf(this.#source, parseRecordId(transactionId), signal))
  }

  /** What waits at the leader. */
  mempool(options?: Cancellable): Promise<MempoolEntry[]> {
    return this.#run(options, (signal) => leadersMempool(this.#source, signal))
  }

  /** Keeps the log and its history for so many epochs more. */
  extend(epochs: number, options?: Cancellable): Promise<{ endEpoch: number }> {
    const { id: log, key, context } = this.#source
    const { ledger, history } = context
    return this.#run(options, async (signal) => {
      const endEpoch = this.#source.record.endEpoch + checked(Epochs, epochs, 'epochs')
      await ledger.submit(extendLog, { log, endEpoch }, signal)
      const renew = ([name]: [string, unknown], renewing: AbortSignal): Promise<void> =>
        ledger.submit(history.renewTerm, { log, termStart: Number(name.split('/')[1]) }, renewing)
      await forEachAhead(ledger.scan(checkpoints, `${key}/`), RENEWED_AT_ONCE, renew, signal)
      return { endEpoch }
    })
  }

  /** Ends the log for everyone, and has the peers drop it. */
  retire(options?: Cancellable): Promise<void> {
    return this.#run(options, (signal) =>
      this.#source.context.ledger.submit(retireLog, this.#source.id, signal),
    )
  }

  async #run<T>(options: Cancellable = {}, work: (signal: AbortSignal) => Promise<T>): Promise<T> {
    const { network, tasks } = this.#source.context
    return scoped([signalOf(options), tasks.signal], (signal) =>
      network.line.during(signal, () => work(signal)),
    )
  }

  /** The schema is checked on what consumers will parse, in which a date, say, has become a string. */
  #encode(record: unknown): Pick<Draft, 'json' | 'fields'> {
    const text = toJson(record, 'record')
    const json = utf8(text)
    ensure(
      json.length <= MAX_RECORD_BYTES,
      'TOO_LARGE',
      `The record has ${json.length} bytes as JSON, and the limit is ${MAX_RECORD_BYTES}; store it as a file and log its id`,
    )
    const parsed: unknown = JSON.parse(text)
    ensureOnSchema(this.#rules.validator.faultOf(parsed, json.length))
    const fields = Object.keys(parsed as JsonObject)
    ensure(fields.length <= MAX_FIELDS, 'TOO_LARGE', `A record has at most ${MAX_FIELDS} fields`)
    return { json, fields }
  }

  #write(
    command: Command,
    recordId: Uint8Array,
    { json, fields }: Pick<Draft, 'json' | 'fields'>,
    to: WriteOptions['to'],
    signal: AbortSignal | undefined,
  ): Promise<Written> {
    const consumers = to === undefined ? undefined : (typeof to === 'string' ? [to] : to).map(parseDid)
    const audience =
      consumers && !this.#rules.charter.isPublic ? this.#producer.audienceFor(consumers) : undefined
    const writing = this.#producer.write({ command, recordId, json, fields, audience, signal })
    return signal === undefined ? writing : abortable(writing, signal)
  }
}
