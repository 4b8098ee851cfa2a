import { NO_BYTES } from '../../base/bytes.ts'
import { signVote } from '../../consensus/votes.ts'
import { hash } from '../../crypto/hash.ts'
import { ConsensusMessage } from '../../generated/consensus.ts'
import { Block } from '../../generated/ledger.ts'
import { blockIdOf, encodeBody, headerOf, parseBody } from '../../ledger/chain/blocks.ts'
import { signTransaction } from '../../ledger/chain/transactions.ts'
import { getBlocks, getStatePage, getTip, submit, vote } from '../../ledger/protocol.ts'
import { unstake } from '../../ledger/rules/accounts.ts'
import { callOf } from '../../ledger/submitter.ts'
import type { Runtime } from '../../peer/runtime.ts'
import { altering, type Fault, type FaultTable, flipped, on } from './fault.ts'

/** As a proposer it sends half the members another valid block, and it votes another way to that half. */
function equivocate({ ledger: { chain }, signer }: Runtime): Fault {
  let twin: { of: string; value: Uint8Array; id: Uint8Array } | undefined
  const twinOf = (value: Uint8Array, height: number): Uint8Array => {
    const block = Block.decode(value)
    const { round } = headerOf(block)
    if (twin?.of !== `${height}/${round}`) {
      const contents = parseBody(block.body)
      contents.transactions.push(signTransaction(signer, [callOf(unstake, { amount: 0 })], chain.height))
      const { header, body } = chain.execute(round, contents, encodeBody(contents))
      twin = {
        of: `${height}/${round}`,
        value: Block.encode({ header, body, certificate: NO_BYTES }),
        id: blockIdOf(header),
      }
    }
    return twin.value
  }
  const twoFaced = on(vote, (sent, next, { peer }) => {
    const message = ConsensusMessage.decode(sent.consensus)
    const { height, proposal, votes } = message
    if (height !== chain.height + 1 || (chain.committee.indexOf(peer) ?? 0) % 2 === 0) return next(sent)
    const slot = { chain: signer.networkId, height, voters: chain.committee }
    const consensus = ConsensusMessage.encode({
      ...message,
      proposal: proposal && { round: proposal.round, value: twinOf(proposal.value, height) },
      votes: votes.map(({ round, step, valueId }) =>
        signVote(signer, slot, round, step, twin?.of === `${height}/${round}` ? twin.id : hash(valueId)),
      ),
    })
    return next({ ...sent, consensus })
  })
  return { outgoing: [twoFaced] }
}

export const ledgerFaults: FaultTable = {
  equivocate,

  corrupt: () => ({
    incoming: [
      altering(getTip, (tip) => ({ ...tip, height: tip.height + 1000 })),
      altering(submit, (tip) => ({ ...tip, height: tip.height + 1000 })),
      altering(getBlocks, ({ items }) => ({ items: items.map((block) => flipped(block)) })),
      altering(getStatePage, ({ entries }) => ({
        entries: entries.map(({ key, value }) => ({ key, value: flipped(value) })),
      })),
    ],
    outgoing: [
      on(vote, (sent, next) =>
        next({ ...sent, consensus: flipped(sent.consensus, sent.consensus.length - 1) }),
      ),
    ],
  }),

  stale({ ledger }) {
    const { height } = ledger
    return {
      incoming: [
        altering(getTip, (tip) => ({ ...tip, height })),
        altering(getBlocks, ({ items }, { from }) => ({
          items: items.slice(0, Math.max(0, height + 1 - from)),
        })),
      ],
    }
  },
}
