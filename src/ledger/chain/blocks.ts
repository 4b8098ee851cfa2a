import { equalBytes, MiB } from '../../base/bytes.ts'
import { decode, decodeExactly } from '../../base/codec.ts'
import { ensure } from '../../base/errors.ts'
import type { Voters } from '../../consensus/voters.ts'
import { certifies } from '../../consensus/votes.ts'
import { hashFor } from '../../crypto/hash.ts'
import type { Verifier } from '../../crypto/signatures.ts'
import { Certificate, Step, Ticket } from '../../generated/consensus.ts'
import { type Block, Body, Header } from '../../generated/ledger.ts'
import { parseTransaction, type Transaction } from './transactions.ts'

/** Bounds on a block's transactions. Calls are counted because each may need signatures checked. */
const BLOCK_ROOM = { bytes: 1 * MiB, transactions: 1024, calls: 2048 }
/** With tickets, header and certificate. */
export const MAX_BLOCK_BYTES = BLOCK_ROOM.bytes + MiB / 2

export interface Contents {
  tickets: Ticket[]
  transactions: Transaction[]
}

/** What is left of a block's room. */
export class Room {
  readonly #left = { ...BLOCK_ROOM }

  fits({ bytes, calls }: Transaction): boolean {
    return bytes.length <= this.#left.bytes && calls.length <= this.#left.calls && this.#left.transactions > 0
  }

  /** Returns whether it fitted. */
  take(transaction: Transaction): boolean {
    if (!this.fits(transaction)) return false
    this.#left.bytes -= transaction.bytes.length
    this.#left.calls -= transaction.calls.length
    this.#left.transactions--
    return true
  }
}

export function blockIdOf(header: Uint8Array): Uint8Array {
  return hashFor('header', header)
}

export function bodyHashOf(body: Uint8Array): Uint8Array {
  return hashFor('body', body)
}

export function committeeHashOf(record: Uint8Array): Uint8Array {
  return hashFor('committee', record)
}

export function encodeBody({ tickets, transactions }: Contents): Uint8Array {
  return Body.encode({
    tickets: tickets.map((ticket) => Ticket.encode(ticket)),
    transactions: transactions.map(({ bytes }) => bytes),
  })
}

export function parseBody(bytes: Uint8Array): Contents {
  const { tickets, transactions } = decodeExactly(Body, bytes, 'block body')
  return {
    tickets: tickets.map((ticket) => decodeExactly(Ticket, ticket, 'ticket')),
    transactions: transactions.map(parseTransaction),
  }
}

/** The header of a block whose body is the one that it names. */
export function headerOf(block: Block): Header {
  const header = decode(Header, block.header, 'header')
  ensure(
    equalBytes(header.bodyHash, bodyHashOf(block.body)),
    'INVALID_INPUT',
    "A block's body is not its header's",
  )
  return header
}

/** Checks that `voters` made this header final. */
export function ensureFinal(verifier: Verifier, voters: Voters, block: Omit<Block, 'body'>): Header {
  const header = decode(Header, block.header, 'header')
  const slot = { chain: verifier.networkId, height: header.height, voters }
  const certificate = decodeExactly(Certificate, block.certificate, 'certificate')
  const final = certifies(verifier, slot, Step.PRECOMMIT, blockIdOf(block.header), certificate)
  ensure(final, 'UNAUTHORIZED', `The certificate of block ${header.height} is false`)
  return header
}
