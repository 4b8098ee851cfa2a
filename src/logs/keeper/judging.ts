// What a member demands of a new block. It sees no body: receipts vouch for that.
import { equalBytes, toHex, utf8 } from '../../base/bytes.ts'
import { ensure, isErrorCode } from '../../base/errors.ts'
import { sum } from '../../base/lists.ts'
import { ROUNDS_THAT_OWE } from '../../consensus/overdue.ts'
import { isTrueTicket } from '../../consensus/terms.ts'
import { HASH_BYTES } from '../../crypto/hash.ts'
import { Offence } from '../../generated/batch.ts'
import { Command, Header, Listing, type Proposed } from '../../generated/log.ts'
import { type Block, parseBlock, placedRuns } from '../chain/blocks.ts'
import { nextHeader, ticketsOf } from '../chain/headers.ts'
import { bodyHeld, isAttested } from '../chain/receipts.ts'
import { areStaffed, areSubnetsBacked, parseFormation, subnetInput } from '../chain/subnets.ts'
import { ID_BYTES } from '../ids.ts'
import { MAX_BATCH_TRANSACTIONS, MAX_REASON_BYTES, maxBodyBytes } from '../limits.ts'
import { ensureSealed, hashAt } from '../records/bundles.ts'
import { poolsOf } from './formation.ts'
import type { Parts } from './parts.ts'
import type { Occasion } from './proposing.ts'

function demand(condition: boolean, complaint: string): void {
  ensure(condition, 'INVALID_INPUT', `The block ${complaint}`)
}

/** Throws the reason to vote against. */
export function judgeProposal(parts: Parts, occasion: Occasion, proposed: Proposed): void {
  const block = parseBlock(proposed)
  const { header, listing } = block
  const { round, closing, charter } = occasion
  const due = nextHeader(occasion, { ...header, round, closing, listing: proposed.listing })
  demand(equalBytes(Header.encode(due), proposed.header), 'has another header than is due')
  demand(equalBytes(Listing.encode(listing), proposed.listing), 'is padded')
  demand(closing ? proposed.listing.length === 0 : round > 0 || header.count > 0, 'should not be made')
  const mostBytes = header.count > 0 ? maxBodyBytes(parts.source.context.ledger.genesis.shards) : 0
  const fits = header.count === 0 || (occasion.tip?.header.totalBytes ?? 0) + header.bodyBytes <= charter.size
  demand(header.bodyBytes <= mostBytes && fits, 'is too large')
  ensureWellFormed(block)
  const { verifier } = parts.source.basics
  demand(
    header.count === 0 ||
      isAttested(verifier, occasion.election.voters, bodyHeld(block.id), proposed.receipts),
    'lacks true receipts for its body',
  )
  ensureInOrder(parts, listing)
  ensureTrueTickets(parts, occasion, listing)
  ensureTrueSubnets(parts, occasion, listing)
  if (!closing && round < ROUNDS_THAT_OWE) ensureNothingOwed(parts, occasion, block)
}

/** What must hold before a listing's entries are looked at. */
export function ensureWellFormed({
  header: { count, recordsRoot },
  listing: { runs, hashes, notes },
}: Block): void {
  demand(recordsRoot.length === HASH_BYTES, 'has a malformed root')
  const isCounted = count === sum(runs.map((run) => run.count)) && hashes.length === count * HASH_BYTES
  demand(isCounted && count <= MAX_BATCH_TRANSACTIONS, 'miscounts its transactions')
  const areSound = notes.every(
    ({ index, command, recordId, code, reason }, at) =>
      index > (notes[at - 1]?.index ?? -1) &&
      index < count &&
      utf8(reason).length <= MAX_REASON_BYTES &&
      (command === Command.CREATE ? isErrorCode(code) && code !== 'NOT_FOUND' : recordId.length === ID_BYTES),
  )
  demand(areSound, 'has a malformed note')
}

function ensureInOrder({ source, chain }: Parts, listing: Listing): void {
  const next = new Map<string, number>()
  for (const [run, first] of placedRuns(listing)) {
    const { stream, firstNonce, count } = run
    ensureSealed(source.basics, run, hashAt(listing.hashes, first, count))
    demand(firstNonce === (next.get(toHex(stream)) ?? chain.nextNonce(stream)), 'replays or skips a nonce')
    next.set(toHex(stream), firstNonce + count)
  }
  const stray = chain.strayChanges(listing)
  const areTrue = listing.notes.every(
    ({ index, command, code }) =>
      command === Command.CREATE || code === (stray.has(index) ? 'NOT_FOUND' : ''),
  )
  demand(areTrue, 'misstates whether a record exists')
}

function ensureTrueTickets({ source, mempool }: Parts, { election }: Occasion, listing: Listing): void {
  for (const ticket of ticketsOf(listing)) {
    const known = mempool.tickets.get(ticket.member)?.item
    const isKnown = known !== undefined && equalBytes(known.proof, ticket.proof)
    demand(isKnown || isTrueTicket(source.basics.verifier, election, ticket), 'has a false ticket')
  }
}

/** Every voter audits a term's subnets. */
function ensureTrueSubnets({ source, auditor }: Parts, occasion: Occasion, listing: Listing): void {
  const { election, termIds, closing, round } = occasion
  const isDue = termIds.length === 0 && !closing
  demand(listing.formation.length > 0 === isDue, 'must form subnets if, and only if, it opens a term')
  if (!isDue) return
  const parsed = parseFormation(listing.formation)
  const { voters, term } = election
  const proposer = voters.proposer(term.leader, round)
  const input = subnetInput({
    log: source.id,
    epoch: voters.epoch,
    term: term.number,
    beacon: term.beacon,
    proposer,
  })
  const { invitation } = parsed
  demand(
    invitation.proposer === proposer && equalBytes(subnetInput(invitation), input),
    "has another term's subnets",
  )
  const pools = poolsOf(source, election)
  const areBacked = areSubnetsBacked(source.basics.verifier, pools, parsed)
  if (!areBacked) auditor.report(Offence.FALSE_SUBNET, parsed.signed)
  demand(areBacked, 'has subnets that no draw backs')
  // Only epoch 0's roll still grows.
  const { founders } = source.context.ledger.genesis
  const leastRoll = voters.epoch > 0 ? pools.roll.length : founders.filter(({ stores }) => stores).length
  demand(parsed.formation.rollLength >= leastRoll, 'draws its data stores from too few peers')
  demand(round >= ROUNDS_THAT_OWE || areStaffed(pools, parsed.formation), 'has subnets that are too small')
}

function ensureNothingOwed(
  { mempool }: Parts,
  { election, round }: Occasion,
  { header, listing }: Block,
): void {
  const { voters, term } = election
  const proposer = voters.keyOf(voters.proposer(term.leader, round))
  const bidders = new Set(ticketsOf(listing).map(({ member }) => member))
  const omitted = [
    ...mempool.ready({ runs: listing.runs, bytes: header.bodyBytes }),
    ...[...mempool.tickets.values()].filter(({ item }) => !bidders.has(item.member)),
  ]
  demand(
    !omitted.some(({ waiting }) => waiting.isOwedBy(proposer, mempool.now)),
    'leaves out what is overdue',
  )
}
