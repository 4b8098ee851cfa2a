import { expect, it } from 'vitest'
import { on } from '../../src/devnet/faults/fault.ts'
import { ConsensusMessage } from '../../src/generated/consensus.ts'
import { Block, Header } from '../../src/generated/ledger.ts'
import { vote } from '../../src/ledger/protocol.ts'
import { leaderOf, othersThan, startDevnet } from '../support/devnet.js'
import { blockBytesAbove, heightOf, payStrangers, SLOWLY, small } from './support.js'

const chainOf = (net, index) => net.at(index).running.ledger.chain

/** Begins a term, and gives its leader a line whose round trip it has measured. */
async function slowLeaderOf(net, line) {
  const { number } = chainOf(net, 0).election.term
  while (chainOf(net, 0).election.term.blocksLeft < 12 && chainOf(net, 0).election.term.number === number)
    await net.peers[0].stake(1)
  await net.refresh()
  const leader = leaderOf(net)
  await net.setLine(leader, line)
  for (let time = 0; time < 5; time++) await net.at(leader).running.ledger.refresh()
  return leader
}

it('a leader that is far from the others steps down', async () => {
  const net = await startDevnet(small)
  const leader = await slowLeaderOf(net, { rttMs: 300 })
  const [writer] = othersThan(net, leader)
  const chain = chainOf(net, writer)
  const { number } = chain.election.term
  let writes = 0
  for (; chain.election.term.number === number; writes++) await net.peers[writer].stake(1)
  expect(writes).toBeLessThan(10)
  const ending = [chain.height, chain.height - 1].map((at) =>
    Header.decode(Block.decode(chain.block(at)).header),
  )
  expect(ending.map(({ round }) => round)).toContain(1)
})

it('a proposal that is long under way to a member whose vote is needed is sent to it once', async () => {
  const net = await startDevnet(small)
  const leader = leaderOf(net)
  const [slow, absent] = othersThan(net, leader)
  await net.stopPeer(absent)
  await net.setLine(slow, { download: 100_000 })
  const proposals = []
  const note = (sent, next) => {
    const { height, proposal } = ConsensusMessage.decode(sent.consensus)
    if (proposal !== undefined) proposals.push(`${height}/${proposal.round}`)
    return next(sent)
  }
  net.at(slow).conduct.extra = { incoming: [on(vote, note)] }
  const height = heightOf(net.peers[leader])
  await payStrangers(net.at(leader).running, 2000)
  await expect.poll(() => heightOf(net.peers[slow]), SLOWLY).toBe(heightOf(net.peers[leader]))
  expect(blockBytesAbove(net.at(leader).running, height)).toBeGreaterThan(100_000)
  expect(proposals).toEqual([...new Set(proposals)])
})
