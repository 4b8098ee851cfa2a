import { NO_BYTES, toHex } from '../../base/bytes.ts'
import { HoldfastError, present } from '../../base/errors.ts'
import { signVote } from '../../consensus/votes.ts'
import { hash } from '../../crypto/hash.ts'
import { ConsensusMessage } from '../../generated/consensus.ts'
import { type Body, Proposed, type Whereabouts } from '../../generated/log.ts'
import { blockIdOf, parseHeader } from '../../logs/chain/blocks.ts'
import { type Attestation, bodyHeld, copyChecked } from '../../logs/chain/receipts.ts'
import { parseClaim, signClaim } from '../../logs/chain/roles.ts'
import { LogKeeper } from '../../logs/keeper/keeper.ts'
import { makeProposal } from '../../logs/keeper/proposing.ts'
import type { Station } from '../../logs/keeper/station.ts'
import { logKey } from '../../logs/ledger/records.ts'
import * as methods from '../../logs/protocol.ts'
import { hashesOf } from '../../logs/records/bundles.ts'
import type { Middleware } from '../../net/method.ts'
import type { Runtime } from '../../peer/runtime.ts'
import { altering, type Fault, type FaultTable, flipped, on } from './fault.ts'

/** A second block for the same round, with a ticket or else a bundle less. */
function twinOf({ parts, seat }: Station, value: Uint8Array, signal: AbortSignal): Promise<Uint8Array> {
  const { chain, mempool, source } = parts
  const { round, closing } = parseHeader(Proposed.decode(value).header)
  const ready = mempool.ready()
  const poorer =
    mempool.tickets.size > 0
      ? { tickets: new Map([...mempool.tickets].slice(1)), ready: () => ready }
      : { tickets: mempool.tickets, ready: () => ready.slice(0, -1) }
  const { tip, termIds } = chain
  const occasion = {
    charter: source.basics.charter,
    election: present(seat.election),
    tip,
    termIds,
    round,
    closing,
  }
  return makeProposal({ ...parts, mempool: poorer }, occasion, signal)
}

/** As a proposer it sends half the members another block, and it votes another way to that half. */
function equivocate({ keepers, signer, tasks }: Runtime): Fault {
  const keeper = keepers.find((other) => other instanceof LogKeeper)
  const twins = new Map<string, { of: string; value: Promise<Uint8Array> }>()
  const twoFaced = on(methods.vote, async (sent, next, { peer }) => {
    const key = logKey(sent.log)
    const station = keeper?.stations.get(key)
    const election = station?.seat.election
    const message = ConsensusMessage.decode(sent.consensus)
    const { height, proposal } = message
    if (
      !election ||
      height !== station.parts.chain.height + 1 ||
      (election.voters.indexOf(peer) ?? 0) % 2 === 0
    )
      return next(sent)
    const round = proposal?.round ?? message.votes[0]?.round ?? 0
    if (proposal !== undefined && twins.get(key)?.of !== `${height}/${round}`)
      twins.set(key, { of: `${height}/${round}`, value: twinOf(station, proposal.value, tasks.signal) })
    const twin = twins.get(key)
    const value = twin?.of === `${height}/${round}` ? await twin.value : undefined
    const votes = message.votes.map(({ step, valueId }) => {
      const other = value ? blockIdOf(Proposed.decode(value).header) : hash(valueId)
      return signVote(signer, { ...election, height }, round, step, other)
    })
    const consensus = ConsensusMessage.encode({
      ...message,
      votes,
      proposal: proposal && value && { round, value },
    })
    return next({ ...sent, consensus })
  })
  return { outgoing: [twoFaced] }
}

/** It signs for bodies and copies that it never looks at, and has none to give. */
function forgetting({ signer }: Runtime): Middleware[] {
  const gone = (): Promise<Body> =>
    Promise.reject(new HoldfastError('NOT_FOUND', 'This peer does not hold that'))
  const sign = ({ purpose, message }: Attestation): Promise<Uint8Array> =>
    Promise.resolve(signer.sign(purpose, message))
  return [
    on(methods.deposit, ({ header }) => sign(bodyHeld(blockIdOf(header)))),
    on(methods.witness, (copy) => sign(copyChecked(copy))),
    on(methods.getBody, gone),
    on(methods.getPage, gone),
  ]
}

/** As a verifier it approves all that it is given. */
function rubberStamping({ signer }: Runtime): Middleware {
  return altering(methods.assign, ({ all }, { claim: assigned, segments }) => ({
    all: all.map((result) => {
      const claim = parseClaim(result.claim)
      if (claim.path.length > parseClaim(assigned).path.length + 1) return result
      const approved = hashesOf(claim.segments.flatMap((at) => segments[at]?.transactions ?? []))
      return { claim: signClaim(signer, { ...claim, approved: hash(approved) }), approved, failed: NO_BYTES }
    }),
  }))
}

function spoilt({ transactions }: Body): Body {
  return { transactions: transactions.map((bytes) => flipped(bytes)) }
}

export const logFaults: FaultTable = {
  equivocate,

  forget: (runtime) => ({ incoming: forgetting(runtime) }),

  freeload: (runtime) => ({ incoming: [...forgetting(runtime), rubberStamping(runtime)] }),

  corrupt: () => ({
    incoming: [
      altering(methods.getBody, spoilt),
      altering(methods.getPage, spoilt),
      altering(methods.getOutlines, ({ all }) => ({
        all: all.map((outline) => ({ ...outline, listing: flipped(outline.listing) })),
      })),
      altering(methods.locate, ({ tip, proof }) => ({
        tip: tip && { ...tip, header: flipped(tip.header) },
        proof: proof && { ...proof, leaf: flipped(proof.leaf) },
      })),
      on(methods.watch, ({ height }) => Promise.resolve({ value: height + 1000 })),
      on(methods.getTransactionState, () => Promise.resolve({ height: 1, pending: false })),
    ],
    outgoing: [on(methods.deposit, (sent, next) => next({ ...sent, body: sent.body && spoilt(sent.body) }))],
  }),

  stale() {
    const firstAnswers = new Map<string, Whereabouts>()
    return {
      incoming: [
        altering(methods.locate, (answer, { log, id }) => {
          const first = firstAnswers.get(toHex(log) + toHex(id)) ?? answer
          firstAnswers.set(toHex(log) + toHex(id), first)
          return first
        }),
        altering(methods.watch, () => ({ value: 0 })),
        altering(methods.getOutlines, () => ({ all: [] })),
      ],
    }
  },
}
