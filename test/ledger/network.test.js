import { expect, it } from 'vitest'
import { toHex } from '../../src/base/bytes.ts'
import { HoldfastError } from '../../src/base/errors.ts'
import { range } from '../../src/base/lists.ts'
import { MAX_TERM_BLOCKS } from '../../src/consensus/terms.ts'
import { on } from '../../src/devnet/faults/fault.ts'
import { ConsensusMessage } from '../../src/generated/consensus.ts'
import { Block } from '../../src/generated/ledger.ts'
import { parseTransaction } from '../../src/ledger/chain/transactions.ts'
import { CheckpointLoader } from '../../src/ledger/checkpoint-loader.ts'
import { registrations } from '../../src/ledger/rules/registry.ts'
import { forward, submit, vote } from '../../src/ledger/protocol.ts'
import { parsePeerId } from '../../src/net/peer-ids.ts'
import { joinAsClient, leaderOf, othersThan, startDevnet } from '../support/devnet.js'

const small = { peers: 4, shards: 4 }
const chainOf = (net, index) => net.at(index).running.ledger.chain
const termOf = (net, index) => chainOf(net, index).election.term.number

async function expectOneChain(net, indexes) {
  await Promise.all(indexes.map((index) => net.at(index).running.ledger.refresh()))
  const height = Math.min(...indexes.map((index) => chainOf(net, index).height))
  const histories = indexes.map((index) =>
    range(height).map((at) => toHex(Block.decode(chainOf(net, index).block(at + 1)).header)),
  )
  for (const history of histories) expect(history).toEqual(histories[0])
}

it('terms end by themselves, a follower hears of blocks, and an idle chain makes none', async () => {
  const net = await startDevnet({ ...small, peers: 5, committee: 4 })
  const [sender, recipient] = net.peers
  const firstTerm = termOf(net, 0)
  let paid = 0
  while (termOf(net, 0) === firstTerm) await sender.transfer(recipient.id, 1).then(() => paid++)
  expect(paid).toBeLessThanOrEqual(MAX_TERM_BLOCKS)
  const { height } = sender.info()
  await expect.poll(() => net.peers[4].info().height, { timeout: 15_000 }).toBe(height)
  await net.settle()
  expect(recipient.info()).toMatchObject({ height, credits: { balance: 1_000_000 + paid } })
})

it('a leader that signs two blocks forks nothing', async () => {
  const net = await startDevnet(small)
  const leader = leaderOf(net)
  const honest = othersThan(net, leader)
  await net.misbehave(leader, 'equivocate')
  for (let amount = 1; amount <= 5; amount++) await net.peers[honest[amount % 3]].stake(amount)
  await expectOneChain(net, honest)
})

it('a leader that keeps making blocks without one sender is replaced', async () => {
  const net = await startDevnet(small)
  const leader = leaderOf(net)
  const [victim] = othersThan(net, leader)
  const refuse = () => Promise.reject(new HoldfastError('BUSY', 'censored'))
  const isVictims = (bytes) => toHex(parseTransaction(bytes).sender) === toHex(net.at(victim).key)
  const { network } = net.at(leader).running
  network.node.services.pubsub.topicValidators.set(
    network.node.services.pubsub.getTopics().find((topic) => topic.includes('transactions')),
    () => 'ignore',
  )
  net.at(leader).conduct.extra = {
    incoming: [
      on(forward, refuse),
      on(submit, (request, next) => (isVictims(request.transaction) ? refuse() : next(request))),
    ],
  }
  const { number, blocksLeft } = chainOf(net, victim).election.term
  const { height } = net.peers[victim].info()

  const censored = net.peers[victim].stake(7)
  // Slowly enough for the term not to run out, and often enough for no time-out to end it.
  const keepBusy = setInterval(() => net.peers[leader].stake(1).catch(() => undefined), 600)
  await censored.finally(() => clearInterval(keepBusy))
  expect(termOf(net, victim)).toBeGreaterThan(number)
  expect(net.peers[victim].info().height - height).toBeLessThan(blocksLeft)
})

it('only the side of a partition with a quorum goes on, and the other catches up', async () => {
  const net = await startDevnet(small)
  await net.partition([[0, 1, 2], [3]])
  await net.peers[0].transfer(net.peers[3].id, 5)
  await expect(net.peers[3].stake(1)).rejects.toMatchObject({
    code: 'UNAVAILABLE',
    message: expect.stringMatching(/1 of 4 shards.*3 are needed/),
  })
  await net.heal()
  expect(net.peers[3].info().credits.balance).toBeGreaterThanOrEqual(1_000_004)
  await expectOneChain(net, range(4))
})

it('a block padded by its leader gets no vote, since it could be too large to propose again', async () => {
  const net = await startDevnet(small)
  const leader = leaderOf(net)
  const [sender] = othersThan(net, leader)
  const pad = (sent, next) => {
    const { proposal, ...message } = ConsensusMessage.decode(sent.consensus)
    const padded = proposal && {
      ...proposal,
      value: Block.encode({ ...Block.decode(proposal.value), certificate: new Uint8Array(9) }),
    }
    return next({ ...sent, consensus: ConsensusMessage.encode({ ...message, proposal: padded }) })
  }
  net.at(leader).conduct.extra = { outgoing: [on(vote, pad)] }
  const term = termOf(net, sender)
  await net.peers[sender].stake(1)
  expect(termOf(net, sender)).toBe(term + 1)
})

it('the chain goes on after a split in which each half told the other of a transaction in vain', async () => {
  const net = await startDevnet(small)
  const sideOf = (key) => Number(net.inhabitants.findIndex((peer) => toHex(peer.key) === toHex(key)) >= 2)
  for (const { conduct, key } of net.inhabitants) {
    const blackHole = (_method, request, { peer }, next) =>
      sideOf(peer) === sideOf(key) ? next(request) : Promise.reject(new HoldfastError('TIMEOUT', 'lost'))
    conduct.extra = { outgoing: [blackHole] }
    conduct.allowsGossip = () => false
  }
  const outcomes = await Promise.allSettled([net.peers[0].stake(1), net.peers[2].stake(1)])
  expect(outcomes.map(({ reason }) => reason?.code)).toEqual(['UNAVAILABLE', 'UNAVAILABLE'])
  for (const { conduct } of net.inhabitants) conduct.extra = {}
  await net.peers[1].stake(1)
  await expectOneChain(net, range(4))
})

it('epochs pass on their own', async () => {
  const net = await startDevnet({ ...small, epochMs: 500 })
  const { id } = await net.peers[0].put('kept through epochs')
  const { number } = net.peers[1].info().epoch
  await expect.poll(() => net.peers[1].info().epoch.number, { timeout: 60_000 }).toBeGreaterThan(number + 1)
  expect(await net.peers[2].getBytes(id)).toHaveLength(19)
})

it('newcomers and the long absent start from a checkpoint, and old blocks are pruned', async () => {
  const net = await startDevnet({ ...small, peers: 5, committee: 4 })
  const { id } = await net.peers[0].put('from before the checkpoint')
  const behind = await joinAsClient(net)
  await net.stopPeer(4)
  for (let epoch = 0; epoch < 3; epoch++) await net.nextEpoch()
  await expect.poll(() => range(4).every((index) => chainOf(net, index).block(1) === undefined)).toBe(true)

  await net.misbehave(0, 'corrupt')
  const newcomer = await joinAsClient(net)
  await net.startPeer(4)
  for (const peer of [newcomer, behind, net.peers[4]]) {
    expect(await peer.getBytes(id)).toHaveLength(26)
    expect((await peer.status(id)).size).toBe(26)
    expect(peer.info().epoch.number).toBe(3)
  }
  const oldestBlock = (chain) => range(chain.height + 1).find((height) => chain.block(height)) ?? Infinity
  expect(oldestBlock(chainOf(net, 4))).toBeGreaterThan(oldestBlock(chainOf(net, 1)))
})

it('a false checkpoint changes nothing', async () => {
  const net = await startDevnet({ ...small, peers: 5, committee: 4 })
  await net.partition([[0, 1, 2, 3], [4]])
  await net.nextEpoch()
  await net.misbehave(0, 'corrupt')
  await net.partition([
    [0, 4],
    [1, 2, 3],
  ])
  const { ledger, network, signer, tasks } = net.at(4).running
  const { height } = ledger
  const loader = new CheckpointLoader({ chain: ledger.chain, signer })
  const loading = loader.load(net.at(0).key, network.call.bind(network), tasks.signal)
  await expect(loading).rejects.toMatchObject({ code: expect.stringMatching(/INVALID_INPUT|NOT_FOUND/) })
  expect(ledger.height).toBe(height)
  await net.heal()
  expect(ledger.epoch.number).toBe(1)
})

it('a peer registers without an address that is too long for the ledger', async () => {
  const net = await startDevnet({ peers: 1 })
  const announce = [`/memory/${'a'.repeat(300)}`]
  const peer = await joinAsClient(net, { role: 'storage', listen: '/ip4/127.0.0.1/tcp/0', announce })
  await expect
    .poll(() => registrations.get(chainOf(net, 0).state, toHex(parsePeerId(peer.id)))?.addresses, {
      timeout: 30_000,
    })
    .toEqual([expect.stringContaining('/ip4/127.0.0.1/tcp/')])
})
