import { asBuffer, concat, equalBytes, KiB, NO_BYTES, utf8 } from '../../base/bytes.ts'
import { decode } from '../../base/codec.ts'
import { ensure, HoldfastError } from '../../base/errors.ts'
import { runJob } from '../../coding/pool.ts'
import type { Signer, Verifier } from '../../crypto/signatures.ts'
import type { Charter } from '../../generated/log-state.ts'
import { Command, type Listing, Transaction } from '../../generated/log.ts'
import { ID_BYTES, STREAM_BYTES, transactionId } from '../ids.ts'
import { MAX_REASON_BYTES, MAX_RECORD_BYTES } from '../limits.ts'
import type { Validator } from '../schema/validator.ts'
import { MAC_BYTES } from './encryption.ts'

/** What a log demands of each transaction. It never changes. */
export interface Rules {
  readonly log: Uint8Array
  readonly charter: Charter
  readonly validator: Validator
  readonly verifier: Verifier
}

export const SIGNATURE_BYTES = 64
const PURPOSE = 'log-transaction'
/** In the pool's terms. Up to 64 checks are made on the spot. */
const SIGNATURE_COST = 4 * KiB

export function signTransaction(signer: Signer, transaction: Transaction): Uint8Array {
  const bytes = Transaction.encode(transaction)
  return concat([signer.sign(PURPOSE, bytes), bytes])
}

export function parseTransaction(bytes: Uint8Array): Transaction {
  return decode(Transaction, bytes.subarray(SIGNATURE_BYTES), 'transaction')
}

export function isSignedBy(verifier: Verifier, producer: Uint8Array, bytes: Uint8Array): boolean {
  return verifier.verify(
    producer,
    PURPOSE,
    bytes.subarray(SIGNATURE_BYTES),
    bytes.subarray(0, SIGNATURE_BYTES),
  )
}

/** The authorised producer to whom a stream belongs. */
export function producerOf({ producers }: Charter, stream: Uint8Array): Uint8Array {
  const producer = stream.length === STREAM_BYTES ? producers[stream[0] ?? -1] : undefined
  ensure(producer !== undefined, 'UNAUTHORIZED', "The sender is not one of the log's producers")
  return producer
}

/** Gives `undefined` for bytes that are no JSON. */
export function parseJson(bytes: Uint8Array): unknown {
  try {
    return JSON.parse(asBuffer(bytes).toString())
  } catch {
    return undefined
  }
}

export function ensureOnSchema(fault: string | undefined): void {
  if (fault !== undefined) throw new HoldfastError('INVALID_INPUT', `The record is off its schema: ${fault}`)
}

/** All of the verification function but the signature. It throws the reason for a refusal. */
function checkContents(rules: Rules, bytes: Uint8Array, id: Uint8Array | undefined): Transaction {
  const { charter, validator } = rules
  const transaction = parseTransaction(bytes)
  const { log, stream, nonce, producer, command, recordId, schemaUri, fields, body } = transaction
  ensure(equalBytes(log, rules.log), 'INVALID_INPUT', 'The transaction is for another log')
  ensure(equalBytes(producer, producerOf(charter, stream)), 'UNAUTHORIZED', 'The producer is not authorised')
  ensure(
    id === undefined || equalBytes(id, transactionId(stream, nonce)),
    'INVALID_INPUT',
    'The transaction is a replay: its nonce is not the next',
  )
  ensure(
    recordId.length === (command === Command.CREATE ? 0 : ID_BYTES),
    'INVALID_INPUT',
    'The record id does not suit the command',
  )
  ensure(schemaUri === charter.schemaUri, 'INVALID_INPUT', "The schema's URI is not the log's")
  ensure(
    body.length <= MAX_RECORD_BYTES + MAC_BYTES,
    'TOO_LARGE',
    `A record has at most ${MAX_RECORD_BYTES} bytes`,
  )
  if (command !== Command.DELETE)
    ensureOnSchema(
      charter.isPublic ? validator.faultOf(parseJson(body), body.length) : validator.faultOfShape(fields),
    )
  return transaction
}

function refusal(index: number, { code, message }: Pick<HoldfastError, 'code' | 'message'>): Listing.Note {
  // A cut character decodes to three bytes.
  const reason = asBuffer(utf8(message)).toString('utf8', 0, MAX_REASON_BYTES - 2)
  return { index, command: Command.CREATE, recordId: NO_BYTES, code, reason }
}

export interface Scrutiny {
  /** What each transaction's place in its bundle calls for, where that is known. */
  ids?: readonly Uint8Array[]
  checksSignature: (index: number) => boolean
}

/**
 * The paper's verification function, over a batch: what a listing must say of each transaction,
 * before the chain's state is consulted.
 */
export async function notesOn(
  rules: Rules,
  transactions: readonly Uint8Array[],
  { ids, checksSignature }: Scrutiny,
  signal: AbortSignal,
): Promise<(Listing.Note | undefined)[]> {
  const signed: number[] = []
  const input: Uint8Array[] = []
  const notes = transactions.map((bytes, index) => {
    try {
      const { command, recordId, producer } = checkContents(rules, bytes, ids?.[index])
      if (checksSignature(index)) {
        signed.push(index)
        input.push(producer, bytes.subarray(0, SIGNATURE_BYTES), bytes.subarray(SIGNATURE_BYTES))
      }
      return command === Command.CREATE ? undefined : { index, command, recordId, code: '', reason: '' }
    } catch (error) {
      if (!(error instanceof HoldfastError)) throw error
      return refusal(index, error)
    }
  })
  if (signed.length === 0) return notes
  const parameters = { prefix: Uint8Array.from(rules.verifier.bind(PURPOSE, NO_BYTES)) }
  const cost = signed.length * SIGNATURE_COST
  const { verdicts } = await runJob({ name: 'checkSignatures', parameters, input, cost }, signal)
  signed.forEach((index, at) => {
    if (!verdicts[at])
      notes[index] = refusal(index, { code: 'UNAUTHORIZED', message: "The transaction's signature is false" })
  })
  return notes
}
