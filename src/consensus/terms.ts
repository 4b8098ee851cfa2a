import { asBuffer, concat, u64 } from '../base/bytes.ts'
import { ensure, present } from '../base/errors.ts'
import { hashFor } from '../crypto/hash.ts'
import type { Signer, Verifier } from '../crypto/signatures.ts'
import { outputOfProof } from '../crypto/vrf.ts'
import type { Term, Ticket } from '../generated/consensus.ts'
import { winnerOf } from './lottery.ts'
import type { Voters } from './voters.ts'

const MIN_TERM_BLOCKS = 16
export const MAX_TERM_BLOCKS = 64

/** The election that one chain holds during one term. */
export interface Election {
  readonly chain: Uint8Array
  readonly voters: Voters
  readonly term: Term
}

/** A new committee has no tickets yet, so its first leader is drawn from `beacon`. */
export function openingTerm(number: number, voters: Voters, beacon: Uint8Array): Term {
  const bids = voters.members.map(({ key }, member) => ({
    member,
    output: hashFor('first-leader', beacon, key),
  }))
  return elect(number, voters, bids)
}

export function drawTicket(signer: Signer, member: number, election: Election): Ticket {
  return { term: election.term.number, member, proof: signer.draw('ticket', ticketInput(election)).proof }
}

export function isTrueTicket(
  verifier: Verifier,
  election: Election,
  { term, member, proof }: Ticket,
): boolean {
  const key = election.voters.members[member]?.key
  if (key === undefined || term !== election.term.number) return false
  return verifier.verifyDraw(key, 'ticket', ticketInput(election), proof) !== undefined
}

/** Whether a block of this term could still carry the ticket. */
export function isOutstanding(term: Term | undefined, ticket: Ticket): boolean {
  return ticket.term === term?.number && !hasBid(term, ticket.member)
}

export function hasBid(term: Term, member: number): boolean {
  return term.bids.some((bid) => bid.member === member)
}

/**
 * The term after a block that was new in `round` and carries these checked tickets. Throws `BUSY` if
 * the block would end the term without a quorum of tickets.
 */
export function termAfterBlock({ voters, term }: Election, round: number, tickets: readonly Ticket[]): Term {
  const newBids = tickets.map(({ member, proof }) => ({ member, output: outputOfProof(proof) }))
  const bids = [...term.bids, ...newBids].sort((a, b) => a.member - b.member)
  const bidders = new Set(bids.map(({ member }) => member))
  ensure(bidders.size === bids.length, 'INVALID_INPUT', 'A block repeats a ticket')
  if (round === 0 && term.blocksLeft > 1) return { ...term, blocksLeft: term.blocksLeft - 1, bids }
  ensure(voters.isQuorum(bidders), 'BUSY', 'A block that ends a term needs a quorum of tickets')
  return elect(term.number + 1, voters, bids)
}

/** Hashes a quorum's VRF outputs, in whatever order they were committed. */
export function beaconOf(bids: readonly Term.Bid[]): Uint8Array {
  return hashFor('beacon', ...bids.toSorted((a, b) => a.member - b.member).map(({ output }) => output))
}

function elect(number: number, voters: Voters, bids: readonly Term.Bid[]): Term {
  const winner = winnerOf(bids.map((bid) => ({ ...bid, stake: present(voters.members[bid.member]).stake })))
  // The first 8 bytes chose the winner, so they are no longer uniform.
  const extraBlocks = asBuffer(winner.output).readUInt32BE(8) % (MAX_TERM_BLOCKS - MIN_TERM_BLOCKS + 1)
  return {
    number,
    beacon: beaconOf(bids),
    leader: winner.member,
    blocksLeft: MIN_TERM_BLOCKS + extraBlocks,
    bids: [],
  }
}

function ticketInput({ chain, voters, term }: Election): Uint8Array {
  return concat([chain, u64(voters.epoch), u64(term.number), term.beacon])
}
