import { KiB, NO_BYTES } from '../../base/bytes.ts'
import { decode, decodeExactly } from '../../base/codec.ts'
import { sum } from '../../base/lists.ts'
import { MerkleTree } from '../../coding/merkle.ts'
import { type Election, MAX_TERM_BLOCKS, openingTerm, termAfterBlock } from '../../consensus/terms.ts'
import { hashFor } from '../../crypto/hash.ts'
import { Term, Ticket } from '../../generated/consensus.ts'
import type { Charter } from '../../generated/log-state.ts'
import { type Header, Listing } from '../../generated/log.ts'
import type { Committee } from '../../ledger/rules/committee.ts'
import { type Block, listingHashOf, VERSION } from './blocks.ts'
import { parseFormation } from './subnets.ts'

/** All that the next header depends on, besides its own contents. */
export interface Stage {
  readonly charter: Charter
  readonly election: Election
  readonly tip: Block | undefined
  /** The ids of this term's blocks so far. */
  readonly termIds: readonly Uint8Array[]
}

export type Contents = Pick<Header, 'round' | 'closing' | 'recordsRoot' | 'bodyBytes'> & {
  listing: Uint8Array
}

// A term's first block gathers the tickets that its last one needs.
export const MIN_LOG_TERM_BLOCKS = 2
/** What a term's checkpoint and blob take of the log's size, however little the term holds. */
const TERM_COST_BYTES = 8 * KiB

/** Scales the length that a new leader's VRF output set to the log's own longest term. */
function scaled(term: Term, { termBlocks }: Charter): Term {
  const blocksLeft = Math.ceil((term.blocksLeft * termBlocks) / MAX_TERM_BLOCKS)
  return { ...term, blocksLeft: Math.max(MIN_LOG_TERM_BLOCKS, blocksLeft) }
}

/** Who leads after `tip`. A committee's first leader is drawn from its beacon and the log's id. */
export function electionAfter(
  log: Uint8Array,
  charter: Charter,
  voters: Committee,
  tip: Header | undefined,
): Election {
  if (tip?.epoch === voters.epoch && !tip.closing)
    return { chain: log, voters, term: Term.decode(tip.nextTerm) }
  const beacon = hashFor('log-beacon', log, voters.record.beacon)
  return { chain: log, voters, term: scaled(openingTerm(tip ? tip.term + 1 : 0, voters, beacon), charter) }
}

export function ticketsOf({ tickets }: Pick<Listing, 'tickets'>): Ticket[] {
  return tickets.map((bytes) => decodeExactly(Ticket, bytes, 'ticket'))
}

/** Throws `BUSY` if the block would end the term without a quorum of tickets. */
export function nextHeader({ charter, election, tip, termIds }: Stage, contents: Contents): Header {
  const { round, closing, recordsRoot, bodyBytes } = contents
  const listing = decode(Listing, contents.listing, 'listing')
  const { term } = election
  const next = closing ? term : termAfterBlock(election, round, ticketsOf(listing))
  const isNewTerm = next.number !== term.number
  const height = (tip?.header.height ?? 0) + 1
  const subnets = listing.formation.length > 0 ? parseFormation(listing.formation).formation : tip?.header
  return {
    version: VERSION,
    log: election.chain,
    height,
    previous: tip?.id ?? NO_BYTES,
    epoch: election.voters.epoch,
    round,
    term: term.number,
    termStart: height - termIds.length,
    endsTerm: closing || isNewTerm,
    closing,
    nextTerm: Term.encode(isNewTerm ? scaled(next, charter) : next),
    listingHash: listingHashOf(contents.listing),
    count: sum(listing.runs.map(({ count }) => count)),
    recordsRoot,
    termRoot: new MerkleTree(termIds).root,
    bodyBytes,
    totalBytes: (tip?.header.totalBytes ?? 0) + bodyBytes + (isNewTerm ? TERM_COST_BYTES : 0),
    holders: subnets?.holders ?? [],
    stores: subnets?.stores ?? [],
  }
}
