import { equalBytes, fromBase64Url, NO_BYTES, toBase64Url } from '../../base/bytes.ts'
import { decodeExactly, required } from '../../base/codec.ts'
import { ensure, hasCode, HoldfastError, present } from '../../base/errors.ts'
import { shuffled } from '../../base/lists.ts'
import { cleanPasted } from '../../base/pasted.ts'
import { mapAhead } from '../../base/pipeline.ts'
import { retrying } from '../../base/retry.ts'
import { scoped, throwIfAborted } from '../../base/signals.ts'
import { didOf } from '../../crypto/did.ts'
import { hash } from '../../crypto/hash.ts'
import { Command, type Header, Proof, type Transaction } from '../../generated/log.ts'
import { entriesOf, type FinalBlock, parseLeaf } from '../chain/blocks.ts'
import { getPage } from '../protocol.ts'
import { checkProof, newestEntry, newestHeader } from '../quorum.ts'
import { Decrypter } from '../records/encryption.ts'
import {
  ensureOnSchema,
  isSignedBy,
  parseJson,
  parseTransaction,
  type Rules,
} from '../records/transactions.ts'
import type { LogSource } from '../source.ts'
import type { LogEvent, LogRecord, ProvenEvent } from './types.ts'
import { awaitBlocks } from './watching.ts'

const TYPES = { [Command.CREATE]: 'insert', [Command.UPDATE]: 'update', [Command.DELETE]: 'delete' } as const
const BODIES_AHEAD = 2
const BODY_TRIES = 20
export const PAST_BLOCK = { ms: 45_000, while: "waiting for the log's members to show a final block" }

/** Reads one log as this peer. No byte reaches the caller unchecked. */
export class Consumer {
  readonly #source: LogSource
  readonly #rules: Rules
  readonly #decrypter: Decrypter
  readonly #dids: string[]

  constructor(source: LogSource, rules: Rules) {
    this.#source = source
    this.#rules = rules
    this.#decrypter = new Decrypter(source.context.signer.keys)
    this.#dids = rules.charter.producers.map(didOf)
  }

  /** A record's newest change. */
  async prove(recordId: Uint8Array, signal: AbortSignal): Promise<ProvenEvent | undefined> {
    const found = await this.#fetch(recordId, signal)
    return (
      found && { ...this.#eventOf(found.proof, found.header), proof: toBase64Url(Proof.encode(found.proof)) }
    )
  }

  async read(recordId: Uint8Array, signal: AbortSignal): Promise<LogRecord | undefined> {
    const found = await this.#fetch(recordId, signal, Command.DELETE)
    return found && this.#eventOf(found.proof, found.header).record
  }

  async consumersOf(recordId: Uint8Array, signal: AbortSignal): Promise<Uint8Array[] | undefined> {
    const found = await this.#fetch(recordId, signal, Command.DELETE)
    return found && parseTransaction(found.proof.transaction).consumers.map(({ key }) => key)
  }

  async verify(text: string, signal: AbortSignal): Promise<LogEvent> {
    const proof = decodeExactly(Proof, required(fromBase64Url(cleanPasted(text)), 'proof'), 'proof')
    const header = await checkProof(this.#source, proof, signal)
    const { command, hash: listed } = parseLeaf(proof.leaf)
    ensure(
      command !== undefined && equalBytes(listed, hash(proof.transaction)),
      'UNAUTHORIZED',
      'The proof is false',
    )
    return this.#eventOf(proof, header)
  }

  async *subscribe(from: number, follow: boolean, signal: AbortSignal): AsyncGenerator<LogEvent> {
    const source = this.#source
    const last = follow ? Infinity : ((await newestHeader(source, signal))?.height ?? 0)
    const { line } = source.context.network
    const deadline = follow ? undefined : { ...PAST_BLOCK, timer: line.afterRoom }
    const withBody = async (block: FinalBlock): Promise<[FinalBlock, Uint8Array[]]> => [
      block,
      await retrying(['UNAVAILABLE'], BODY_TRIES, signal, () =>
        line.during(signal, () => source.bodyOf(block, signal)),
      ),
    ]
    for (let next = Math.max(1, from); next <= last;) {
      const wait = (waiting: AbortSignal): Promise<FinalBlock[]> => awaitBlocks(source, next, waiting)
      const blocks = (await scoped([signal], wait, deadline)).slice(0, last - next + 1)
      for await (const [block, transactions] of mapAhead(blocks, BODIES_AHEAD, withBody)) {
        for (const event of this.#eventsIn(block, transactions)) {
          throwIfAborted(signal)
          yield event
        }
      }
      next += blocks.length
    }
  }

  /** What is not for this peer, or is not what its producer vouched for, is left out. */
  *#eventsIn({ header, listing }: FinalBlock, transactions: readonly Uint8Array[]): Generator<LogEvent> {
    for (const { index, recordId, command } of entriesOf(listing)) {
      if (command === undefined) continue
      const bytes = present(transactions[index])
      const transaction = parseTransaction(bytes)
      if (!this.#isForUs(transaction)) continue
      let event: LogEvent
      try {
        event = this.#open(bytes, transaction, {
          recordId: toBase64Url(recordId),
          height: header.height,
          index,
        })
      } catch (error) {
        if (!hasCode(error, 'INCONSISTENT')) throw error
        this.#source.context.log.warn({ err: error }, "leaving out a log's record")
        continue
      }
      yield event
    }
  }

  async #fetch(
    recordId: Uint8Array,
    signal: AbortSignal,
    unwanted?: Command,
  ): Promise<{ proof: Proof; header: Header } | undefined> {
    const source = this.#source
    const newest = await newestEntry(source, recordId, signal)
    if (newest === undefined) return undefined
    const { proof, header, stores } = newest
    const { command, hash: listed } = parseLeaf(proof.leaf)
    if (command === undefined || command === unwanted) return undefined
    const fromStore = async (peer: Uint8Array, asking: AbortSignal): Promise<Uint8Array> => {
      const place = { ...source.place(header.height), index: proof.index }
      const { transactions } = await source.context.network.call(peer, getPage, place, { signal: asking })
      const [bytes = NO_BYTES] = transactions
      ensure(equalBytes(hash(bytes), listed), 'INVALID_INPUT', 'A data store sent a false record')
      return bytes
    }
    const fromChain = async (): Promise<Uint8Array> => {
      const [block] = await source.blocksFrom(header.height, [], signal)
      ensure(block !== undefined, 'UNAVAILABLE', "The log's members have stopped answering; try again later")
      return present((await source.bodyOf(block, signal))[proof.index])
    }
    const transaction = (await source.fromAny(shuffled(stores), signal, fromStore)) ?? (await fromChain())
    return { proof: { ...proof, transaction }, header }
  }

  #isForUs(transaction: Transaction): boolean {
    return this.#rules.charter.isPublic || this.#decrypter.isConsumerOf(transaction)
  }

  #eventOf({ leaf, index, transaction: bytes }: Proof, { height }: Header): LogEvent {
    const recordId = toBase64Url(parseLeaf(leaf).recordId)
    const transaction = parseTransaction(bytes)
    ensure(
      this.#isForUs(transaction),
      'UNAUTHORIZED',
      `The record ${recordId} is not addressed to this peer's DID`,
    )
    return this.#open(bytes, transaction, { recordId, height, index })
  }

  /** Throws `INCONSISTENT` for what a producer slipped past the verifiers. */
  #open(
    bytes: Uint8Array,
    transaction: Transaction,
    place: Pick<LogEvent, 'recordId' | 'height' | 'index'>,
  ): LogEvent {
    const { charter, validator, verifier } = this.#rules
    const { command, stream, producer, timestamp, body } = transaction
    let record: unknown
    try {
      ensure(isSignedBy(verifier, producer, bytes), 'UNAUTHORIZED', 'Its signature is false')
      if (command !== Command.DELETE) {
        const json = (charter.isPublic ? body : this.#decrypter.decrypt(transaction)) ?? NO_BYTES
        record = parseJson(json)
        ensureOnSchema(validator.faultOf(record, json.length))
      }
    } catch (cause) {
      const message = `The producer of record ${place.recordId} wrote it wrongly. ${(cause as Error).message}`
      throw new HoldfastError('INCONSISTENT', message, { cause })
    }
    const writer = present(this.#dids[stream[0] ?? 0])
    return {
      type: TYPES[command],
      ...place,
      record: record as LogRecord | undefined,
      producer: writer,
      timestamp,
    }
  }
}
