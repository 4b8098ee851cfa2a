import { describe, expect, it } from 'vitest'
import { u64 } from '../../src/base/bytes.ts'
import { range } from '../../src/base/lists.ts'
import { negativeLog, winnerOf } from '../../src/consensus/lottery.ts'
import { Waiting } from '../../src/consensus/overdue.ts'
import { drawTicket, isTrueTicket, openingTerm, termAfterBlock } from '../../src/consensus/terms.ts'
import { Voters } from '../../src/consensus/voters.ts'
import { certifies, signVote } from '../../src/consensus/votes.ts'
import { hash } from '../../src/crypto/hash.ts'
import { keyPairFromSeed } from '../../src/crypto/keys.ts'
import { Signer } from '../../src/crypto/signatures.ts'

const chain = hash(u64(0))
const signers = range(4).map((seed) => new Signer(keyPairFromSeed(hash(u64(seed))), chain))
const members = signers.map(({ publicKey }) => ({ key: publicKey, weight: 1, stake: 100 }))
const voters = new Voters(3, members)

describe('the lottery', () => {
  it('takes logarithms as floating point does', () => {
    for (const random of [...range(200).map((seed) => hash(u64(seed))), new Uint8Array(8)]) {
      const u = (Number(Buffer.from(random).readBigUInt64BE()) + 0.5) / 2 ** 64
      expect(Number(negativeLog(random)) / 2 ** 64).toBeCloseTo(-Math.log2(u), 10)
    }
  })

  it('gives chances in proportion to stake', () => {
    const stakes = [100, 200, 700]
    const wins = [0, 0, 0]
    for (const draw of range(4000)) {
      wins[winnerOf(stakes.map((stake, at) => ({ stake, at, output: hash(u64(draw), u64(at)) }))).at]++
    }
    stakes.forEach((stake, at) => expect(Math.abs(wins[at] / 4000 - stake / 1000)).toBeLessThan(0.025))
  })
})

describe('terms', () => {
  const election = { chain, voters, term: openingTerm(0, voters, chain) }
  const tickets = signers.map((signer, member) => drawTicket(signer, member, election))

  it('accepts a ticket only from its member, for its term, epoch and chain', () => {
    const [verifier] = signers
    expect(isTrueTicket(verifier, election, tickets[1])).toBe(true)
    expect(isTrueTicket(verifier, election, { ...tickets[1], member: 2 })).toBe(false)
    expect(isTrueTicket(verifier, election, { ...tickets[1], member: 9 })).toBe(false)
    expect(isTrueTicket(verifier, election, { ...tickets[1], term: 1 })).toBe(false)
    expect(isTrueTicket(verifier, { ...election, voters: new Voters(4, members) }, tickets[1])).toBe(false)
    expect(isTrueTicket(verifier, { ...election, chain: hash(chain) }, tickets[1])).toBe(false)
  })

  it('ends a term after its length, and only with a quorum of tickets', () => {
    let term = termAfterBlock(election, 0, tickets.slice(0, 2))
    while (term.blocksLeft > 1) term = termAfterBlock({ ...election, term }, 0, [])
    expect(term).toMatchObject({ number: 0, leader: election.term.leader })
    expect(() => termAfterBlock({ ...election, term }, 0, [])).toThrow(/quorum of tickets/)
    expect(() => termAfterBlock({ ...election, term }, 0, [tickets[0]])).toThrow(/repeats/)
    const next = termAfterBlock({ ...election, term }, 0, [tickets[2]])
    expect(next).toMatchObject({ number: 1, bids: [] })
    expect(next).toEqual(termAfterBlock(election, 1, tickets.slice(0, 3).reverse()))
  })

  it('gives every member a turn to replace the leader', () => {
    const turns = range(5).map((round) => voters.proposer(2, round))
    expect(turns.slice(0, 4).sort()).toEqual([0, 1, 2, 3])
    expect([turns[0], turns[4]]).toEqual([2, 2])
  })
})

it('a certificate needs a quorum of distinct, true votes of its step and height', () => {
  const slot = { chain, height: 5, voters }
  const votes = signers.map((signer, member) => ({
    member,
    ...signVote(signer, slot, 1, 'PRECOMMIT', chain),
  }))
  const holds = (chosen, step = 'PRECOMMIT', at = slot) =>
    certifies(signers[0], at, step, chain, { round: 1, votes: chosen })
  expect(holds(votes.slice(1))).toBe(true)
  expect(holds(votes.slice(2))).toBe(false)
  expect(holds([votes[0], votes[1], votes[1]])).toBe(false)
  expect(holds([votes[0], votes[1], { ...votes[2], member: 3 }])).toBe(false)
  expect(holds(votes, 'PREVOTE')).toBe(false)
  expect(holds(votes, 'PRECOMMIT', { ...slot, height: 6 })).toBe(false)
})

it('a proposer owes only what it was told of and has had time to include', () => {
  const [proposer, other] = members.map(({ key }) => key)
  const waiting = new Waiting({ ms: 0, height: 0 })
  expect(waiting.shouldTell(proposer, true, { ms: 500, height: 1 })).toBe(false)
  expect(waiting.shouldTell(proposer, true, { ms: 500, height: 3 })).toBe(true)
  expect(waiting.shouldTell(other, false, { ms: 1000, height: 3 })).toBe(false)
  waiting.telling(proposer)({ ms: 1000, height: 3 })
  expect(waiting.isOwedBy(proposer, { ms: 1500, height: 3 })).toBe(false)
  expect(waiting.isOwedBy(proposer, { ms: 2000, height: 3 })).toBe(true)
  expect(waiting.isOwedBy(other, { ms: 9000, height: 9 })).toBe(false)
})
