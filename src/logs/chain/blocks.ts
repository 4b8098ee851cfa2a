import { concat, equalBytes } from '../../base/bytes.ts'
import { decode, decodeExactly } from '../../base/codec.ts'
import { ensure, present } from '../../base/errors.ts'
import { MerkleTree } from '../../coding/merkle.ts'
import type { Voters } from '../../consensus/voters.ts'
import { certifies } from '../../consensus/votes.ts'
import { hashFor } from '../../crypto/hash.ts'
import type { Verifier } from '../../crypto/signatures.ts'
import { Certificate, Step } from '../../generated/consensus.ts'
import type { FinalHeader } from '../../generated/log-state.ts'
import { Command, Header, Listing, type Outline } from '../../generated/log.ts'
import { ID_BYTES, splitId, transactionId } from '../ids.ts'
import { hashAt, hashesOf } from '../records/bundles.ts'

export const VERSION = 1

/** A header and its listing, which agree. */
export interface Block {
  id: Uint8Array
  header: Header
  listing: Listing
}

/** A block whose certificate has been checked. */
export interface FinalBlock extends Block {
  outline: Outline
}

/** What a listing says of one transaction. */
export interface Entry {
  index: number
  id: Uint8Array
  recordId: Uint8Array
  /** `undefined` if it was refused. */
  command: Command | undefined
  hash: Uint8Array
  note: Listing.Note | undefined
}

const LEAF_COMMANDS = [undefined, Command.CREATE, Command.UPDATE, Command.DELETE]

export function blockIdOf(header: Uint8Array): Uint8Array {
  return hashFor('log-block', header)
}

export function listingHashOf(listing: Uint8Array): Uint8Array {
  return hashFor('log-listing', listing)
}

export function parseHeader(bytes: Uint8Array): Header {
  const header = decode(Header, bytes, 'header')
  ensure(
    header.version === VERSION,
    'INVALID_INPUT',
    `A block has version ${header.version}; upgrade Holdfast`,
  )
  return header
}

export function parseBlock(bytes: Pick<Outline, 'header' | 'listing'>): Block {
  const header = parseHeader(bytes.header)
  ensure(
    equalBytes(header.listingHash, listingHashOf(bytes.listing)),
    'INVALID_INPUT',
    "The listing is not the header's",
  )
  return { id: blockIdOf(bytes.header), header, listing: decode(Listing, bytes.listing, 'listing') }
}

/** Its certificate must have been checked. */
export function parseOutline(outline: Outline): FinalBlock {
  return { ...parseBlock(outline), outline }
}

/** `voters` is the committee of the header's epoch. */
export function ensureCertified(verifier: Verifier, voters: Voters, final: FinalHeader): void {
  const { log: chain, height } = parseHeader(final.header)
  const certificate = decodeExactly(Certificate, final.certificate, 'certificate')
  ensure(
    certifies(verifier, { chain, height, voters }, Step.PRECOMMIT, blockIdOf(final.header), certificate),
    'UNAUTHORIZED',
    "A block's certificate is false",
  )
}

export function ensureBodyOf({ listing }: Block, transactions: readonly Uint8Array[]): void {
  ensure(equalBytes(hashesOf(transactions), listing.hashes), 'INVALID_INPUT', "The body is not the listing's")
}

/** Each run with the index of its first transaction. */
export function* placedRuns({ runs }: Pick<Listing, 'runs'>): Generator<[Listing.Run, number]> {
  let first = 0
  for (const run of runs) {
    yield [run, first]
    first += run.count
  }
}

export function indexOfId(listing: Listing, id: Uint8Array): number | undefined {
  const { stream, nonce } = splitId(id)
  for (const [{ firstNonce, count, stream: its }, first] of placedRuns(listing)) {
    if (nonce >= firstNonce && nonce < firstNonce + count && equalBytes(its, stream))
      return first + nonce - firstNonce
  }
  return undefined
}

export function entriesOf(listing: Listing): Entry[] {
  const notes = new Map(listing.notes.map((note) => [note.index, note]))
  const entries: Entry[] = []
  for (const { stream, firstNonce, count } of listing.runs) {
    for (let nonce = firstNonce; nonce < firstNonce + count; nonce++) {
      const index = entries.length
      const id = transactionId(stream, nonce)
      const note = notes.get(index)
      const command = note?.code ? undefined : (note?.command ?? Command.CREATE)
      const recordId = note === undefined || command === undefined ? id : note.recordId
      entries.push({ index, id, recordId, command, hash: hashAt(listing.hashes, index), note })
    }
  }
  return entries
}

/** The entries that have notes, without the cost of listing all when there are none. */
export function notedEntries(listing: Listing): (Entry & { note: Listing.Note })[] {
  if (listing.notes.length === 0) return []
  const entries = entriesOf(listing)
  return listing.notes.map((note) => ({ ...present(entries[note.index]), note }))
}

export function leafOf({ recordId, command, hash }: Entry): Uint8Array {
  return concat([recordId, Uint8Array.of(LEAF_COMMANDS.indexOf(command)), hash])
}

export function parseLeaf(leaf: Uint8Array): Pick<Entry, 'recordId' | 'command' | 'hash'> {
  return {
    recordId: leaf.subarray(0, ID_BYTES),
    command: LEAF_COMMANDS[leaf[ID_BYTES] ?? 0],
    hash: leaf.subarray(ID_BYTES + 1),
  }
}

export function recordsTree(entries: readonly Entry[]): MerkleTree {
  return new MerkleTree(entries.map(leafOf))
}
