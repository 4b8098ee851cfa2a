import { afterEach, describe, expect, onTestFinished, test, vi } from 'vitest'
import { NO_BYTES } from '../../src/base/bytes.ts'
import { HoldfastError } from '../../src/base/errors.ts'
import { range } from '../../src/base/lists.ts'
import { sleep } from '../../src/base/signals.ts'
import { hash } from '../../src/crypto/hash.ts'
import { outputOfProof } from '../../src/crypto/vrf.ts'
import { altering, flipped, on } from '../../src/devnet/faults/fault.ts'
import { Digest } from '../../src/generated/batch.ts'
import { ConsensusMessage } from '../../src/generated/consensus.ts'
import { Header, Listing, Proposed } from '../../src/generated/log.ts'
import { accountOf } from '../../src/ledger/rules/accounts.ts'
import { blockIdOf, listingHashOf } from '../../src/logs/chain/blocks.ts'
import { bodyHeld } from '../../src/logs/chain/receipts.ts'
import { parseClaim, ROLE_DRAW, roleInput, roleOf, signClaim } from '../../src/logs/chain/roles.ts'
import { sample } from '../../src/logs/chain/sampling.ts'
import { parseFormation, signFormation } from '../../src/logs/chain/subnets.ts'
import { PAST_BLOCK } from '../../src/logs/client/consumer.ts'
import { reportOffence } from '../../src/logs/ledger/audits.ts'
import { penalties, penaltyKey } from '../../src/logs/ledger/records.ts'
import { rollFor } from '../../src/logs/ledger/roll.ts'
import {
  announce,
  assign,
  deposit,
  getPage,
  invite,
  resultsTopic,
  submit,
  vote,
  watch,
} from '../../src/logs/protocol.ts'
import { hashesOf } from '../../src/logs/records/bundles.ts'
import {
  eventsOf,
  handMade,
  indexOf,
  insertEach,
  numbersOf,
  peerWith,
  piecesOf,
  receiptsOf,
  running,
  SCHEMA,
  shareDevnet,
  stationOf,
  until,
} from './support.js'

// Peers 10 and 11 have no seat, so they are never the faulty ones.
const [PRODUCER, CONSUMER] = [10, 11]
let net
shareDevnet({ peers: 12 }, (started) => (net = started))

afterEach(async () => {
  for (const index of range(12)) {
    net.at(index).conduct.extra = {}
    await net.misbehave(index, 'honest')
    if (net.at(index).runtime === undefined) await net.startPeer(index)
  }
})

/** A log with two blocks, and the peer that leads it. */
async function startedLog(options = {}) {
  const log = await net.peers[PRODUCER].logs.create({ schema: SCHEMA, public: true, ...options })
  await insertEach(log, 2)
  const { leader, term } = await log.info()
  return { log, term, leader: indexOf(net, leader) }
}

async function expectOneChain(log, numbers, faulty = []) {
  expect(numbersOf(await eventsOf(net.peers[CONSUMER], log))).toEqual(numbers)
  const { height } = await log.info()
  const tips = new Set()
  for (const index of running(net).filter((other) => other < 10 && !faulty.includes(other))) {
    const { chain } = stationOf(net, index, log).parts
    await chain.catchUp()
    tips.add(Buffer.from(chain.at(height).id).toString('hex'))
  }
  expect(tips.size).toBe(1)
}

/** The block after the first two came from a later round, and ended the leader's term. */
async function expectReplaced({ log, term, leader }, numbers) {
  await expectOneChain(log, numbers, [leader])
  const { chain } = stationOf(net, (leader + 1) % 10, log).parts
  const headers = range(chain.height - 2).map((at) => chain.at(at + 3).header)
  expect(headers.find(({ endsTerm }) => endsTerm)).toMatchObject({
    term,
    round: expect.toSatisfy((round) => round > 0),
  })
}

function penaltyOf(index, offence) {
  const { ledger } = net.at(CONSUMER).running
  return penalties.get(ledger.state, penaltyKey(ledger.epoch.number, net.at(index).key, offence))
}

async function penalised(index, offence) {
  await until(net.at(CONSUMER).running.ledger.updates, () => penaltyOf(index, offence) !== undefined)
  return penaltyOf(index, offence)
}

describe('a leader is replaced, with no fork and no record lost', () => {
  test('when it crashes with records on their way', async () => {
    const started = await startedLog()
    const writing = Promise.all(range(50).map((n) => started.log.insert({ n: n + 2 })))
    await net.stopPeer(started.leader)
    await writing
    await started.log.insert({ n: 52 })
    await expectReplaced(started, range(53))
  })

  test('when it equivocates', async () => {
    const started = await startedLog()
    const proposed = new Set()
    const noting = on(vote, (sent, next) => {
      const { proposal, height } = ConsensusMessage.decode(sent.consensus)
      if (proposal?.round === 0 && height === 3)
        proposed.add(Buffer.from(Proposed.decode(proposal.value).header).toString('hex'))
      return next(sent)
    })
    net.at(started.leader).conduct.extra = { outgoing: [noting] }
    await net.misbehave(started.leader, 'equivocate')
    await started.log.insert({ n: 2 })
    expect(proposed.size).toBe(2)
    await expectReplaced(started, range(3))
  })

  // These two touch only their own logs, so their time-outs can run together.
  test.concurrent(
    "when it censors one producer while it serves another, as the leader's mempool shows",
    async () => {
      const started = await startedLog({ producers: [net.peers[CONSUMER].did] })
      const { log, leader } = started
      const { mempool } = stationOf(net, leader, log).parts
      const ready = mempool.ready.bind(mempool)
      mempool.ready = (filling) => ready(filling).filter(({ item }) => item.stream[0] === 0)

      let censored
      const waiting = (await net.peers[CONSUMER].logs.open(log.id))
        .insert({ n: -1 })
        .then((written) => (censored = written))
      await log.insert({ n: 2 })
      const [withheld] = await log.mempool()
      expect(await log.status(withheld.transactionId)).toEqual({ state: 'pending' })
      let n = 3
      // Fewer blocks than the shortest term, so that only a replacement can end it.
      while (censored === undefined && n < 12) await log.insert({ n: n++ })
      await waiting
      expect(await log.status(withheld.transactionId)).toEqual({ state: 'final', height: censored.height })
      const numbers = numbersOf(await eventsOf(net.peers[CONSUMER], log))
      expect(numbers.toSorted((a, b) => a - b)).toEqual([-1, ...range(n)])
      await expectReplaced(started, numbers)
    },
  )

  test.concurrent('when it alters a record and lists it so, even with receipts for that', async () => {
    const started = await startedLog()
    const { mempool } = stationOf(net, started.leader, started.log).parts
    const ready = mempool.ready.bind(mempool)
    mempool.ready = (filling) =>
      ready(filling).map((pending) => {
        const transactions = pending.item.transactions.map((bytes) => flipped(bytes, bytes.length - 2))
        return { ...pending, item: { ...pending.item, transactions, hashes: hashesOf(transactions) } }
      })
    await started.log.insert({ n: 2 })
    await expectReplaced(started, range(3))
  })

  test('when it gives the log chain another body than it lists', async () => {
    const started = await startedLog()
    await net.misbehave(started.leader, 'corrupt')
    await started.log.insert({ n: 2 })
    await expectReplaced(started, range(3))
  })

  test('when no draw backs its subnets, for which it is also reported', async () => {
    const log = await net.peers[PRODUCER].logs.create({ schema: SCHEMA, public: true })
    const leader = indexOf(net, (await log.info()).leader)
    const { signer } = net.at(leader).running
    const packing = on(vote, (sent, next) => {
      const message = ConsensusMessage.decode(sent.consensus)
      if (message.proposal?.round !== 0) return next(sent)
      const proposed = Proposed.decode(message.proposal.value)
      const honest = Listing.decode(proposed.listing)
      const stores = [signer.publicKey]
      const formation = signFormation(signer, { ...parseFormation(honest.formation).formation, stores })
      const listing = Listing.encode({ ...honest, formation })
      const first = Header.decode(proposed.header)
      const header = Header.encode({ ...first, stores, listingHash: listingHashOf(listing) })
      const receipts = receiptsOf(net, range(4), bodyHeld(blockIdOf(header)))
      message.proposal.value = Proposed.encode({ header, listing, receipts })
      return next({ ...sent, consensus: ConsensusMessage.encode(message) })
    })
    net.at(leader).conduct.extra = { outgoing: [packing] }
    await log.insert({ n: 0 })
    expect((await log.info()).dataStores.length).toBeGreaterThanOrEqual(3)
    expect((await log.info()).term).toBe(1)
    await penalised(leader, 'FALSE_SUBNET')
    await expectOneChain(log, [0], [leader])
  })
})

describe('batch verification', () => {
  test('a verifier that approves without checking is caught by a control, and loses stake', async () => {
    const { log, leader } = await startedLog()
    const lazy = range(10)
      .filter((index) => index !== leader)
      .slice(0, 3)
    const stakeOf = (index) => accountOf(net.at(CONSUMER).running.ledger.state, net.at(index).key).stake
    const before = lazy.map(stakeOf)
    for (const index of lazy) await net.misbehave(index, 'freeload')
    const caught = () => lazy.findIndex((index) => penaltyOf(index, 'PASSED_CONTROL'))
    let count = 2
    // Roles are drawn, so it takes a few batches.
    for (; caught() < 0 && count < 1000; count += 8)
      await Promise.all(range(8).map((n) => log.insert({ n: count + n })))

    const { credits } = penaltyOf(lazy[caught()], 'PASSED_CONTROL')
    expect(credits).toBeGreaterThan(0)
    expect(stakeOf(lazy[caught()])).toBe(before[caught()] - credits)
    expect(range(10).filter((index) => !lazy.includes(index) && penaltyOf(index, 'PASSED_CONTROL'))).toEqual(
      [],
    )
    await expectOneChain(log, range(count))
  })

  test('an auditor reports a result, heard by gossip, whose role no proof backs', async () => {
    const { log, leader } = await startedLog()
    const cheat = (leader + 1) % 10
    const { signer, network, ledger } = net.at(cheat).running
    const member = ledger.committee.indexOf(signer.publicKey)
    const auditors = new Set()
    for (const index of range(10)) {
      const noting = on(assign, (assignment, next) => {
        const claim = parseClaim(assignment.claim)
        const { output } = net.at(index).running.signer.draw(ROLE_DRAW, roleInput(claim))
        if (roleOf(output, claim.path.length) === 'auditor') auditors.add(index)
        // The cheat poses as a verifier of every batch, straight after the leader.
        const path = [claim.path[0], { member, proof: signer.draw(ROLE_DRAW, roleInput(claim)).proof }]
        const result = { ...claim, path, recipient: undefined, segments: [0, 1], approved: hash(NO_BYTES) }
        if (claim.path.length === 1)
          network.gossip.publish(resultsTopic, Digest.encode({ claims: [signClaim(signer, result)] }))
        return next(assignment)
      })
      net.at(index).conduct.extra = { incoming: [noting] }
    }
    for (let n = 2; !penaltyOf(cheat, 'FALSE_ROLE') && n < 100; n++) await log.insert({ n })
    const { reporter } = await penalised(cheat, 'FALSE_ROLE')
    expect([...auditors].map((index) => net.at(index).key)).toContainEqual(new Uint8Array(reporter))
  })

  test('honest work is no evidence of an offence', async () => {
    const { log } = await startedLog()
    const results = []
    const noting = on(assign, async (assignment, next) => {
      const answer = await next(assignment)
      results.push(
        ...answer.all.map((result) => ({ ...result, control: assignment.segments[0].transactions[0] })),
      )
      return answer
    })
    for (const index of range(10)) net.at(index).conduct.extra = { incoming: [noting] }
    while (results.length === 0) await Promise.all(range(16).map((n) => log.insert({ n })))
    const [{ claim: evidence, approved, control }] = results
    const { ledger } = net.at(0).running
    for (const offence of ['FALSE_ROLE', 'PASSED_CONTROL'])
      await expect(ledger.submit(reportOffence, { offence, evidence, approved, control })).rejects.toThrow(
        'no offence',
      )
  })

  test('the leader verifies for itself when no verifier answers, and others stand in for holders', async () => {
    const { log, leader } = await startedLog()
    const holders = (await log.info()).logChain
      .map((id) => indexOf(net, id))
      .filter((index) => index !== leader)
    const ignoring = (method) => on(method, (_request, _next, { signal }) => sleep(method.timeoutMs, signal))
    for (const index of range(10))
      net.at(index).conduct.extra = {
        incoming: [ignoring(assign), ...(holders.slice(0, 2).includes(index) ? [ignoring(deposit)] : [])],
      }
    const { chain } = stationOf(net, leader, log).parts
    const rounds = []
    // A replacement never asks verifiers, so only a block of round 0 shows the time-out at work.
    while (!rounds.includes(0) && rounds.length < 10) {
      const { height } = await log.insert({ n: 2 + rounds.length })
      await chain.catchUp()
      rounds.push(chain.at(height).header.round)
    }
    expect(rounds).toContain(0)
    await expectOneChain(log, range(2 + rounds.length))
  })
})

describe('refusals', () => {
  test('reading the past times out when no member shows its blocks', async () => {
    const { log } = await startedLog()
    const shortened = vi.spyOn(PAST_BLOCK, 'ms', 'get').mockReturnValue(300)
    onTestFinished(() => shortened.mockRestore())
    const refuse = () => Promise.reject(new HoldfastError('UNAVAILABLE', 'gone'))
    net.at(CONSUMER).conduct.extra = { outgoing: [on(watch, refuse)] }
    await expect(eventsOf(net.peers[CONSUMER], log)).rejects.toMatchObject({ code: 'TIMEOUT' })
  })

  test('a wrong signature, a replay and an off-schema record get their reasons, and their batch goes on', async () => {
    const { log } = await startedLog()
    const { courier, sign, seal, idOf } = handMade(net.at(PRODUCER).running, log, 1)
    const signal = AbortSignal.timeout(30_000)
    const first = sign(0, { n: 2 })
    const bundle = seal(0, [
      first,
      flipped(sign(1, { n: -1 }), 40),
      first,
      sign(3, { n: 'three' }),
      sign(4, { n: 3 }),
    ])
    const { height } = (await courier.deliver(bundle, signal)).block.header

    const refused = (code, words) => ({
      state: 'refused',
      height,
      code,
      reason: expect.stringContaining(words),
    })
    expect(await Promise.all(range(5).map((nonce) => log.status(idOf(nonce))))).toEqual([
      { state: 'final', height },
      refused('UNAUTHORIZED', 'signature is false'),
      refused('INVALID_INPUT', 'replay'),
      refused('INVALID_INPUT', 'field "n" must be integer'),
      { state: 'final', height },
    ])
    expect(await log.read(idOf(3))).toBeUndefined()
    await expect(log.delete(idOf(3))).rejects.toMatchObject({ code: 'NOT_FOUND' })

    // Sending it again changes nothing; another bundle with its nonces, or a stranger's, is turned away.
    expect((await courier.deliver(bundle, signal)).block.header.height).toBe(height)
    await expect(courier.deliver(seal(0, [sign(0, { n: -2 })]), signal)).rejects.toThrow('replay')
    const stranger = handMade(net.at(CONSUMER).running, log, 2)
    await expect(
      stranger.courier.deliver(stranger.seal(0, [stranger.sign(0, { n: -3 })]), signal),
    ).rejects.toMatchObject({
      code: 'UNAUTHORIZED',
    })
    await expectOneChain(log, range(4))
  })

  test("a private log's verifiers refuse a wrong shape, and its consumers leave out wrong values", async () => {
    const { log } = await startedLog({ public: false })
    const runtime = net.at(PRODUCER).running
    const { courier, sign, seal, idOf } = handMade(runtime, log, 3)
    const consumers = [{ key: runtime.signer.publicKey, sealedKey: new Uint8Array(80) }]
    const bundle = seal(0, [sign(0, {}, { fields: ['text'] }), sign(1, {}, { fields: ['n'], consumers })])
    await courier.deliver(bundle, AbortSignal.timeout(30_000))
    expect(await log.status(idOf(0))).toMatchObject({
      reason: expect.stringContaining('field "n" is missing'),
    })
    await expect(log.read(idOf(1))).rejects.toMatchObject({ code: 'INCONSISTENT' })
    expect(numbersOf(await eventsOf(net.peers[PRODUCER], log))).toEqual([0, 1])
  })

  test('a sender that keeps replaying is shut out, and others are not', async () => {
    const { log, leader } = await startedLog()
    const { source, courier, sign, seal } = handMade(net.at(PRODUCER).running, log, 4)
    const bundle = seal(0, [sign(0, { n: 2 })])
    await courier.deliver(bundle, AbortSignal.timeout(30_000))
    await stationOf(net, leader, log).parts.chain.catchUp()
    const submission = {
      log: source.id,
      epoch: 0,
      bundles: [bundle],
      tickets: [],
      sentTo: [],
      forwarded: false,
    }
    const replayAs = (index) =>
      net
        .at(index)
        .running.network.call(net.at(leader).key, submit, submission)
        .catch(({ code }) => code)
    const codes = await Promise.all(range(120).map(() => replayAs(CONSUMER)))
    expect([codes[0], codes.at(-1), await replayAs(PRODUCER)]).toEqual([
      'INVALID_INPUT',
      'BUSY',
      'INVALID_INPUT',
    ])
  })
})

test('reads stay true and fresh with three members lying, and with every data store lying', async () => {
  const { log, leader } = await startedLog()
  const theirs = await net.peers[CONSUMER].logs.open(log.id)
  const { recordId } = await log.insert({ n: 2 })
  const liars = range(10).filter((index) => index !== leader)
  for (const [at, behaviour] of ['stale', 'corrupt', 'forget'].entries())
    await net.misbehave(liars[at], behaviour)
  for (const n of [3, 4, 5]) {
    await log.update(recordId, { n })
    expect(await theirs.read(recordId)).toEqual({ n })
  }
  await expectOneChain(log, range(6), liars.slice(0, 3))

  for (const index of liars) await net.misbehave(index, 'honest')
  // Together the old liars and the new could be all four holders of a block, which is beyond the bound.
  await log.update(recordId, { n: 6 })
  const stores = (await log.info()).dataStores.map((id) => indexOf(net, id))
  const spoilPages = altering(getPage, ({ transactions }) => ({
    transactions: transactions.map((bytes) => flipped(bytes)),
  }))
  for (const index of stores.slice(0, 3)) await net.misbehave(index, 'corrupt')
  // Stores that were slow keep their seats beside their stand-ins.
  for (const index of stores.slice(3)) net.at(index).conduct.extra = { incoming: [spoilPages] }
  expect(await theirs.read(recordId)).toEqual({ n: 6 })
})

test('a leader that calls all but its friends silent cannot keep those it drew from storing the log', async () => {
  const log = await net.peers[PRODUCER].logs.create({ schema: SCHEMA, public: true })
  const leader = indexOf(net, (await log.info()).leader)
  const friends = range(4).map((step) => (leader + step) % 10)
  const amongFriends = (method) =>
    on(method, (sent, next, { peer }) =>
      friends.includes(peerWith(net, peer))
        ? next(sent)
        : Promise.reject(new HoldfastError('TIMEOUT', 'Silent')),
    )
  net.at(leader).conduct.extra = { outgoing: [amongFriends(invite), amongFriends(announce)] }
  await log.insert({ n: 0 })

  const { chain } = stationOf(net, leader, log).parts
  await chain.catchUp()
  const { formation, invitation } = parseFormation(chain.at(1).listing.formation)
  expect(friends).toEqual(expect.arrayContaining(formation.answers.map(({ key }) => peerWith(net, key))))
  const roll = rollFor(net.at(leader).running.ledger.state, 0).slice(0, formation.rollLength)
  const drawn = sample('stores', outputOfProof(invitation.proof), roll, 3).map((key) => peerWith(net, key))
  const stores = (await log.info()).dataStores.map((id) => indexOf(net, id))
  expect(stores).toEqual(expect.arrayContaining(drawn.filter((index) => !friends.includes(index))))
  for (const index of stores)
    await expect.poll(() => piecesOf(net, index, log, 'pages'), { timeout: 15_000 }).toHaveLength(1)
})
