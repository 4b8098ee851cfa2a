import { equalBytes, NO_BYTES, toHex } from '../../base/bytes.ts'
import { decode, required } from '../../base/codec.ts'
import { ensure, present } from '../../base/errors.ts'
import { Recent } from '../../base/recent.ts'
import { atMost } from '../../base/signals.ts'
import type { MerkleTree } from '../../coding/merkle.ts'
import { ConsensusMessage } from '../../generated/consensus.ts'
import type { Outline, Proof } from '../../generated/log.ts'
import { registrations } from '../../ledger/rules/registry.ts'
import type { Exchange } from '../../net/method.ts'
import { entriesOf, type FinalBlock, leafOf, parseBlock, recordsTree } from '../chain/blocks.ts'
import { parseClaim } from '../chain/roles.ts'
import type { LogContext } from '../history.ts'
import { splitId } from '../ids.ts'
import * as methods from '../protocol.ts'
import { answerInvitation } from './formation.ts'
import { ensureWellFormed } from './judging.ts'
import { bodyKey, numberKey } from './keys.ts'
import type { Station } from './station.ts'

/** Throws unless the log is live, and has come at least as far as `epoch`. */
export type StationOf = (log: Uint8Array, epoch: number, signal: AbortSignal) => Promise<Station>

const ROUNDS_AHEAD = 2

interface Addressed {
  log: Uint8Array
  epoch: number
}

export async function serveLogs(
  context: LogContext,
  stationOf: StationOf,
  isMember: (peer: Uint8Array) => boolean,
): Promise<void> {
  /** For what only the committee that runs the chain can answer. */
  const asMember = async ({ log, epoch }: Addressed, { signal }: Exchange): Promise<Station> => {
    const station = await stationOf(log, epoch, signal)
    const { committee, isMember: hasSeat } = station.parts.source
    const sits = committee.epoch === epoch && hasSeat
    ensure(sits, 'WRONG_EPOCH', `The log is in the hands of epoch ${committee.epoch}'s committee`)
    return station
  }
  const asHolder = ({ log }: Addressed, { signal }: Exchange): Promise<Station> => stationOf(log, 0, signal)
  await serveProducers(context, asMember)
  await serveReaders(context, asMember, asHolder)
  await serveMembers(context, asMember, stationOf, isMember)
}

type Lookup = (request: Addressed, exchange: Exchange) => Promise<Station>

/** Waits a while for `condition`, but not past a change of committee. */
function watchFor(
  station: Station,
  epoch: number,
  condition: () => boolean,
  signal: AbortSignal,
): Promise<void> {
  const isOver = (): boolean => condition() || station.parts.source.record.epoch !== epoch
  return atMost(methods.WATCH_MS, signal, (limited) => station.changes.until(isOver, limited))
}

async function serveProducers({ network }: LogContext, asMember: Lookup): Promise<void> {
  await network.serve(methods.submit, async (submission, exchange) => {
    const station = await asMember(submission, exchange)
    if (station.seat.election === undefined) station.review()
    station.seat.admit(submission, exchange.peer)
    return null
  })

  await network.serve(methods.getTransactionState, async (inquiry, exchange) => {
    const station = await asMember(inquiry, exchange)
    const { chain, mempool } = station.parts
    const { stream, nonce } = splitId(inquiry.id)
    const isSettled = (): boolean => nonce < chain.nextNonce(stream) || !mempool.holds(inquiry.id)
    if (inquiry.wait) await watchFor(station, inquiry.epoch, isSettled, exchange.signal)
    const height = (await chain.heightOf(inquiry.id)) ?? 0
    await station.changes.until(() => chain.height >= height, exchange.signal)
    return { height, pending: mempool.holds(inquiry.id) }
  })

  await network.serve(methods.getMempool, async (place, exchange) => {
    const { mempool } = (await asMember(place, exchange)).parts
    const ageOf = (arrivedAt: number): number => Math.round(performance.now() - arrivedAt)
    return {
      bundles: [...mempool.bundles.values()].map(({ item, arrivedAt }) => ({
        ...item,
        ageMs: ageOf(arrivedAt),
      })),
    }
  })
}

async function serveReaders(
  { network, ledger }: LogContext,
  asMember: Lookup,
  asHolder: Lookup,
): Promise<void> {
  const trees = new Recent<string, { leaves: Uint8Array[]; tree: MerkleTree }>(16)
  const proofOf = ({ id, listing, outline }: FinalBlock, index: number): Proof => {
    const { leaves, tree } = trees.obtain(toHex(id), () => {
      const entries = entriesOf(listing)
      return { leaves: entries.map(leafOf), tree: recordsTree(entries) }
    })
    const leaf = present(leaves[index])
    return { ...outline, index, leaf, path: tree.proof(index), transaction: NO_BYTES }
  }

  await network.serve(methods.locate, async (inquiry, exchange) => {
    const station = await asMember(inquiry, exchange)
    const { chain } = station.parts
    await station.becomeCurrent(exchange.signal)
    const found = inquiry.id.length > 0 ? await chain.locate(inquiry.id) : undefined
    return {
      tip: chain.tip && { ...chain.tip.outline, listing: NO_BYTES },
      proof: found && proofOf(chain.at(found.height), found.index),
    }
  })

  await network.serve(methods.watch, async (place, exchange) => {
    const station = await asMember(place, exchange)
    const { chain } = station.parts
    await watchFor(station, place.epoch, () => chain.height >= place.height, exchange.signal)
    return { value: chain.height }
  })

  await network.serve(methods.getOutlines, async (place, exchange) => {
    const { chain } = (await asHolder(place, exchange)).parts
    const all: Outline[] = []
    for (let bytes = 0; bytes < methods.OUTLINES_BYTES && all.length < methods.MAX_OUTLINES;) {
      const outline = chain.outlineAt(place.height + all.length)
      if (outline === undefined) break
      all.push(outline)
      bytes += outline.header.length + outline.listing.length + outline.certificate.length
    }
    return { all }
  })

  await network.serve(methods.getBody, async (place, exchange) => {
    const { bodies } = (await asHolder(place, exchange)).parts
    const transactions = await bodies.held.get(bodyKey(place.height, place.blockId))
    ensure(transactions !== undefined, 'NOT_FOUND', 'This peer does not hold that block')
    return { transactions }
  })

  await network.serve(methods.getPage, async (place, exchange) => {
    const page = await (await asHolder(place, exchange)).store.pages.get(numberKey(place.height))
    const transactions = place.index === undefined ? page : page?.slice(place.index, place.index + 1)
    ensure(
      transactions?.some(({ length }) => length > 0) === true,
      'NOT_FOUND',
      'This peer does not store that',
    )
    return { transactions }
  })

  await network.serve(methods.getStoredHeight, async (place, exchange) => {
    const station = await asHolder(place, exchange)
    // A hint costs a request to every member, so a stranger's is not followed.
    const isStorer = registrations.get(ledger.state, toHex(exchange.peer)) !== undefined
    if (isStorer && station.parts.chain.height > 0) station.hint(place.height, exchange.peer)
    return { value: station.store.serves ? station.store.height : 0 }
  })
}

async function serveMembers(
  { network }: LogContext,
  asMember: Lookup,
  stationOf: StationOf,
  isMember: (peer: Uint8Array) => boolean,
): Promise<void> {
  await network.serve(
    methods.vote,
    async (ballot, { peer, signal }) => {
      const message = decode(ConsensusMessage, ballot.consensus, 'vote')
      const station = await stationOf(ballot.log, 0, signal)
      if (station.seat.election === undefined) station.review()
      station.hint(message.height - 1, peer)
      station.seat.hear(peer, ballot, message)
      return null
    },
    isMember,
  )

  await network.serve(methods.announce, async ({ log, epoch, height }, { peer, signal }) => {
    const station = await stationOf(log, epoch, signal)
    station.parts.source.committeeOf(epoch).seatOf(peer)
    await station.reach(height, peer, signal)
    return null
  })

  await network.serve(methods.invite, async (invitation, { peer, signal }) => {
    const { source } = (await stationOf(invitation.log, invitation.epoch, signal)).parts
    source.committeeOf(invitation.epoch).seatOf(peer)
    return answerInvitation(source, invitation)
  })

  await network.serve(methods.witness, async (copy, exchange) => {
    ensure(equalBytes(copy.writer, exchange.peer), 'UNAUTHORIZED', "The copy is another's")
    return (await asMember(copy, exchange)).archiver.copies.witness(copy, exchange.signal)
  })

  await network.serve(
    methods.assign,
    async (assignment, exchange) => {
      const { source, verification } = (await asMember(parseClaim(assignment.claim), exchange)).parts
      return { all: await verification.serve(source, assignment, exchange.peer, exchange.signal) }
    },
    isMember,
  )

  await network.serve(
    methods.deposit,
    async (request, exchange) => {
      const block = parseBlock(request)
      const { height, round } = block.header
      const station = await asMember(block.header, exchange)
      const { chain, bodies } = station.parts
      await station.reach(height - 1, exchange.peer, exchange.signal)
      const { election } = station.seat
      ensure(
        election !== undefined && height === chain.height + 1,
        'BUSY',
        'This member is at another height',
      )
      // Every member is the proposer of some round.
      ensure(round <= station.seat.round + ROUNDS_AHEAD, 'BUSY', 'This member is in an earlier round')
      const { voters, term } = election
      const isProposer = equalBytes(voters.keyOf(voters.proposer(term.leader, round)), exchange.peer)
      ensure(isProposer, 'UNAUTHORIZED', "Only a round's proposer may leave a body")
      ensureWellFormed(block)
      return bodies.take(block, required(request.body, 'body').transactions, exchange.peer)
    },
    isMember,
  )
}
