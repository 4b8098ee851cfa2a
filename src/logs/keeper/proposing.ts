import { concat, NO_BYTES } from '../../base/bytes.ts'
import { Ticket } from '../../generated/consensus.ts'
import { Header, Listing, Proposed } from '../../generated/log.ts'
import { entriesOf, recordsTree } from '../chain/blocks.ts'
import { nextHeader, type Stage } from '../chain/headers.ts'
import { bytesOf, type CheckedBundle } from '../records/bundles.ts'
import { notesOn } from '../records/transactions.ts'
import { formSubnets } from './formation.ts'
import type { Parts } from './parts.ts'

type Proposer = Omit<Parts, 'mempool'> & { mempool: Pick<Parts['mempool'], 'tickets' | 'ready'> }

export interface Occasion extends Stage {
  round: number
  closing: boolean
}

/** A block from what is ready: its batch verified, its subnets formed, and its body held. */
export async function makeProposal(
  parts: Proposer,
  occasion: Occasion,
  signal: AbortSignal,
): Promise<Uint8Array> {
  const { source, mempool, bodies } = parts
  const { election, round, closing, termIds } = occasion
  const { voters, term } = election
  const bundles = closing ? [] : mempool.ready().map(({ item }) => item)
  const transactions = bundles.flatMap((bundle) => bundle.transactions)
  const opensTerm = termIds.length === 0 && !closing
  const [listing, formation] = await Promise.all([
    listBatch(parts, occasion, bundles, signal),
    opensTerm ? formSubnets(source, election, voters.proposer(term.leader, round), signal) : NO_BYTES,
  ])
  const tickets = closing ? [] : [...mempool.tickets.values()].map(({ item }) => Ticket.encode(item))
  const contents = {
    round,
    closing,
    listing: Listing.encode({ ...listing, tickets, formation }),
    recordsRoot: recordsTree(entriesOf(listing)).root,
    bodyBytes: bytesOf(transactions),
  }
  const header = nextHeader(occasion, contents)
  const request = { header: Header.encode(header), listing: contents.listing, body: { transactions } }
  const receipts = header.count > 0 ? await bodies.leave(voters, header, request, signal) : []
  return Proposed.encode({ ...request, receipts })
}

async function listBatch(
  { source, chain, verification }: Proposer,
  { election, round }: Occasion,
  bundles: readonly CheckedBundle[],
  signal: AbortSignal,
): Promise<Listing> {
  const transactions = bundles.flatMap((bundle) => bundle.transactions)
  const hashes = concat(bundles.map((bundle) => bundle.hashes))
  const listing: Listing = { runs: [...bundles], hashes, notes: [], tickets: [], formation: NO_BYTES }
  if (bundles.length === 0) return listing
  const rules = await source.rules()
  // A replacement has one chance, and spends none of it waiting for others.
  const cleared =
    round === 0 ? await verification.clear(source, election.voters, { transactions, hashes }, signal) : []
  const ids = entriesOf(listing).map(({ id }) => id)
  const notes = await notesOn(
    rules,
    transactions,
    { ids, checksSignature: (index) => !cleared[index] },
    signal,
  )
  listing.notes = notes.filter((note) => note !== undefined)
  const stray = chain.strayChanges(listing)
  for (const note of listing.notes) if (stray.has(note.index)) note.code = 'NOT_FOUND'
  return listing
}
