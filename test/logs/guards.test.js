// What each peer refuses of a member or producer that bends the protocol.
import { afterEach, beforeAll, describe, expect, test } from 'vitest'
import { concat, MiB, NO_BYTES } from '../../src/base/bytes.ts'
import { range } from '../../src/base/lists.ts'
import { drawTicket } from '../../src/consensus/terms.ts'
import { hash } from '../../src/crypto/hash.ts'
import { flipped, on } from '../../src/devnet/faults/fault.ts'
import { Ticket } from '../../src/generated/consensus.ts'
import { Bundle, Header, Listing, Proposed, Volume } from '../../src/generated/log.ts'
import { blockIdOf, listingHashOf, parseBlock } from '../../src/logs/chain/blocks.ts'
import { nextHeader } from '../../src/logs/chain/headers.ts'
import { bodyHeld, copyChecked } from '../../src/logs/chain/receipts.ts'
import * as roles from '../../src/logs/chain/roles.ts'
import {
  drawSubnets,
  parseFormation,
  signFormation,
  SUBNET_DRAW,
  subnetInput,
} from '../../src/logs/chain/subnets.ts'
import { transactionId } from '../../src/logs/ids.ts'
import { Bodies } from '../../src/logs/keeper/bodies.ts'
import { poolsOf } from '../../src/logs/keeper/formation.ts'
import { judgeProposal } from '../../src/logs/keeper/judging.ts'
import { Proposals } from '../../src/logs/keeper/proposals.ts'
import { makeProposal } from '../../src/logs/keeper/proposing.ts'
import { Verification } from '../../src/logs/keeper/verification.ts'
import { ensureInOffice, recordTerm } from '../../src/logs/ledger/checkpoints.ts'
import { createLog, extendLog } from '../../src/logs/ledger/leases.ts'
import { registerIdentity } from '../../src/logs/ledger/registry.ts'
import { assign, deposit, invite, submit, witness } from '../../src/logs/protocol.ts'
import { checkBundle, hashesOf } from '../../src/logs/records/bundles.ts'
import { notesOn } from '../../src/logs/records/transactions.ts'
import { HISTORY_CALLS } from '../../src/peer/services/log-history.ts'
import {
  handMade,
  insertEach,
  peerWith,
  receiptsOf,
  SCHEMA,
  shareDevnet,
  stationOf,
  until,
} from './support.js'

// Peers 0 to 3 are the committee, so the receipts of two are enough.
const OWNER = 4
const { signal } = new AbortController()
let net
shareDevnet({ peers: 5, committee: 4, shards: 4 }, (started) => (net = started))

afterEach(() => range(5).forEach((index) => (net.at(index).conduct.extra = {})))

const runtimeOf = (index) => net.at(index).running
const call = (from, to, method, request) => runtimeOf(from).network.call(net.at(to).key, method, request)

/** A log without blocks, the peer that leads it, and another member. */
async function emptyLog(options = {}) {
  const log = await net.peers[OWNER].logs.create({ schema: SCHEMA, public: true, ...options })
  await Promise.all(range(4).map((index) => runtimeOf(index).ledger.refresh()))
  const { election } = stationOf(net, 0, log).seat
  const leader = peerWith(net, election.voters.keyOf(election.term.leader))
  const partsAt = (index) => stationOf(net, index, log).parts
  return { log, election, leader, other: (leader + 1) % 4, partsAt, ...handMade(runtimeOf(OWNER), log, 1) }
}

describe('of a block', () => {
  let app, occasion, honest, transactions
  beforeAll(async () => {
    const { source, sign, seal, election, partsAt, leader } = (app = await emptyLog({ size: 20_000 }))
    const first = sign(0, { n: 0 })
    const recordOf = (nonce) => transactionId(seal(0, [first]).stream, nonce)
    transactions = [
      first,
      sign(1, { n: 1 }, { command: 'UPDATE', recordId: recordOf(0) }),
      sign(2, {}, { command: 'DELETE', recordId: recordOf(99) }),
      sign(3, { n: 'three' }),
    ]
    const item = checkBundle(source.basics, seal(0, transactions))
    const mempool = { tickets: new Map(), ready: () => [{ item }] }
    occasion = { charter: source.basics.charter, election, termIds: [], round: 0, closing: false }
    honest = Proposed.decode(await makeProposal({ ...partsAt(leader), mempool }, occasion, signal))
  })

  /** The honest block with changes, under the header that they call for and with true receipts. */
  function forged(changeListing = () => ({}), changes = {}) {
    const before = parseBlock(honest)
    const listing = Listing.encode({ ...before.listing, ...changeListing(before.listing) })
    const due = nextHeader(occasion, { ...before.header, listing })
    const header = Header.encode({ ...due, ...changes })
    return { header, listing, receipts: receiptsOf(net, [0, 1], bodyHeld(blockIdOf(header))) }
  }

  const noting = (at, changes) => () =>
    forged(({ notes }) => ({ notes: notes.with(at, { ...notes[at], ...changes }) }))
  const forming = (change) => () =>
    forged((listing) => {
      const { formation } = parseFormation(listing.formation)
      return {
        formation: signFormation(runtimeOf(app.leader).signer, { ...formation, ...change(formation) }),
      }
    })

  /** Subnets that the draws truly give, from these answers and this much of the roll. */
  function redrawn({ invitation }, answerers, rollLength) {
    const draws = answerers.map((index) => ({
      key: net.at(index).key,
      ...runtimeOf(index).signer.draw(SUBNET_DRAW, subnetInput(invitation)),
    }))
    const pools = poolsOf(app.source, app.election)
    const subnets = drawSubnets(
      { ...pools, roll: pools.roll.slice(0, rollLength) },
      draws[0].key,
      draws[0].output,
      (key) => draws[answerers.indexOf(peerWith(net, key))]?.output ?? 'silent',
    )
    return { ...subnets, answers: draws, rollLength }
  }

  const judge = (proposed, changes) =>
    judgeProposal(app.partsAt(app.other), { ...occasion, ...changes }, proposed)

  test('a voter and a holder accept the honest one', async () => {
    expect(parseBlock(honest).listing.notes.map(({ code }) => code)).toEqual([
      '',
      'NOT_FOUND',
      'INVALID_INPUT',
    ])
    expect(() => judge(forged())).not.toThrow()
    const bodies = new Bodies(app.partsAt(app.other).source)
    expect(await bodies.take(parseBlock(forged()), transactions, net.at(app.leader).key)).toHaveLength(64)
  })

  test.each([
    ['another header', () => forged(undefined, { endsTerm: true })],
    ['another header', () => forged(undefined, { totalBytes: 0 })],
    ['malformed root', () => forged(undefined, { recordsRoot: new Uint8Array(300_000) })],
    ['too large', () => forged(undefined, { bodyBytes: 20_001, totalBytes: 20_001 })],
    ['should not be made', () => forged(() => ({ runs: [], hashes: NO_BYTES, notes: [] }))],
    ['miscounts', () => forged(({ hashes }) => ({ hashes: hashes.subarray(32) }))],
    ['malformed note', noting(2, { index: 4 })],
    ['malformed note', noting(2, { code: 'NOT_FOUND' })],
    ['malformed note', noting(2, { reason: 'x'.repeat(121) })],
    ['whether a record exists', noting(0, { code: 'NOT_FOUND' })],
    ['whether a record exists', noting(1, { code: '' })],
    ['signature is false', () => forged(({ hashes }) => ({ hashes: flipped(hashes) }))],
    [
      'replays or skips',
      () => forged(({ runs, hashes }) => ({ runs: [...runs, ...runs], hashes: concat([hashes, hashes]) })),
    ],
    ['receipts', () => ({ ...honest, receipts: honest.receipts.slice(0, 1) })],
    ['receipts', () => ({ ...honest, receipts: [honest.receipts[0], honest.receipts[0]] })],
    ['receipts', () => ({ ...honest, receipts: receiptsOf(net, [0, 1], bodyHeld(hash(NO_BYTES))) })],
    [
      'false ticket',
      () => {
        const ticket = drawTicket(runtimeOf(OWNER).signer, 0, app.election)
        return forged(() => ({ tickets: [Ticket.encode(ticket)] }))
      },
    ],
    ['must form subnets', () => forged(() => ({ formation: NO_BYTES }))],
    ["another term's subnets", forming(({ invitation }) => ({ invitation: { ...invitation, term: 1 } }))],
    ['unknown roll', forming(() => ({ rollLength: 6 }))],
    ['too many answers', forming(({ answers }) => ({ answers: range(200).map(() => answers[0]) }))],
    ['too few peers', forming((formation) => redrawn(formation, [app.leader, app.other], 2))],
    ['too small', forming((formation) => redrawn(formation, [app.leader], 5))],
    [
      'padded',
      () => {
        const listing = concat([honest.listing, Uint8Array.of(0x78, 0)])
        const header = Header.encode({ ...Header.decode(honest.header), listingHash: listingHashOf(listing) })
        return { ...honest, header, listing }
      },
    ],
  ])('a voter refuses: %s (%#)', (words, forge) => {
    const proposed = forge()
    expect(() => judge(proposed)).toThrow(words)
  })

  test('a voter takes only a closing one once its epoch is over, and no swollen receipts', () => {
    expect(() => judge(honest, { closing: true })).toThrow('another header')
    const proposals = new Proposals(app.partsAt(app.other), occasion, () => undefined)
    const receipts = [{ member: 0, signature: new Uint8Array(MiB) }]
    expect(proposals.idOf(Proposed.encode(honest))).toEqual(blockIdOf(honest.header))
    expect(proposals.idOf(Proposed.encode({ ...honest, receipts }))).toBeUndefined()
  })

  test.each([
    [
      'passes an off-schema record',
      () => forged(({ notes }) => ({ notes: notes.slice(0, 2) })),
      'misstates a',
    ],
    [
      'refuses a good one',
      noting(0, { command: 'CREATE', recordId: NO_BYTES, code: 'UNAUTHORIZED' }),
      'misstates a',
    ],
    ['turns an update into a deletion', noting(0, { command: 'DELETE' }), 'misstates a'],
    ['has another root', () => forged(undefined, { recordsRoot: hash(NO_BYTES) }), 'misstates the body'],
    ['understates its size', () => forged(undefined, { bodyBytes: 1 }), 'misstates the body'],
  ])('a holder refuses one that %s', async (_, forge, words) => {
    const bodies = new Bodies(app.partsAt(app.other).source)
    await expect(bodies.take(parseBlock(forge()), transactions, net.at(app.leader).key)).rejects.toThrow(
      words,
    )
  })

  test("a holder takes a few bodies, only for now, and only from the round's proposer", async () => {
    const { leader, other } = app
    const leave = (from, changes) =>
      call(from, other, deposit, { ...forged(undefined, changes), body: { transactions } })
    await expect(leave(OWNER)).rejects.toThrow('may not ask')
    await expect(leave((leader + 2) % 4)).rejects.toThrow("round's proposer")
    await expect(leave(leader, { round: 4 })).rejects.toThrow('earlier round')
    await expect(leave(leader, { height: 2 })).rejects.toThrow('another height')
    await leave(leader)
    await expect(Promise.all(range(3).map(() => leave(leader)))).rejects.toThrow('too many bodies')
  })

  test('a peer answers no invitation from a stranger, or without a draw', async () => {
    const { invitation } = parseFormation(parseBlock(honest).listing.formation)
    await expect(call(OWNER, app.other, invite, invitation)).rejects.toThrow()
    await expect(call(app.leader, OWNER, invite, { ...invitation, term: 1 })).rejects.toThrow('No draw backs')
    expect(await call(app.leader, OWNER, invite, invitation)).toHaveLength(80)
  })
})

describe('of a batch', () => {
  let app, voters, batch
  beforeAll(async () => {
    app = await emptyLog()
    voters = app.election.voters
    const transactions = [flipped(app.sign(0, { n: 0 }), 40)]
    batch = { transactions, hashes: hashesOf(transactions) }
  })

  const signerOf = (member) => runtimeOf(peerWith(net, voters.keyOf(member))).signer
  const hopOf = (member, claim) => ({
    member,
    ...signerOf(member).draw(roles.ROLE_DRAW, roles.roleInput(claim)),
  })
  const recipientsAfter = (path) => roles.recipientsOf(voters, path.at(-1).output, path).flat()

  /** The assignee's own assignment to the next member, passed off as a result. */
  function asDispatcher(claim) {
    const path = [...claim.path, hopOf(claim.recipient, claim)]
    return { ...claim, path, recipient: recipientsAfter(path)[0] }
  }

  /** A verifier's result that draws do back, on a path that does not start at the leader. */
  function offThePath(claim) {
    const extended = (path) => recipientsAfter(path).map((member) => [...path, hopOf(member, claim)])
    const path = extended([hopOf(claim.recipient, claim)])
      .flatMap(extended)
      .find(({ 2: { output } }) => roles.roleOf(output, 2) === 'verifier')
    return path && { ...claim, path, recipient: undefined, segments: roles.segmentsOf(path[2].output) }
  }

  test.each([
    ["a dispatcher's approval, which no control has tested", asDispatcher],
    ['the approval of a verifier that it did not draw', offThePath],
  ])('the leader does not count %s', async (_, forge) => {
    let backed = 0
    const approving = on(assign, async (assignment) => {
      const claim = forge(roles.parseClaim(assignment.claim))
      if (claim === undefined) return { all: [] }
      if (roles.isBacked(signerOf(0), voters, claim)) backed++
      const signed = roles.signClaim(signerOf(claim.path.at(-1).member), {
        ...claim,
        approved: hash(batch.hashes),
      })
      return { all: [{ claim: signed, approved: batch.hashes, failed: NO_BYTES }] }
    })
    for (const index of range(4)) net.at(index).conduct.extra = { incoming: [approving] }
    const { source, auditor } = app.partsAt(app.leader)
    for (let tries = 0; backed === 0 && tries < 100; tries++)
      expect(await new Verification(auditor).clear(source, voters, batch, signal)).toEqual([false])
    expect(backed).toBeGreaterThan(0)
  })

  test('a member refuses an assignment that is malformed, forged or meant for another', async () => {
    const { leader, source, election } = app
    const subject = { log: source.id, epoch: 0, batch: hash(NO_BYTES) }
    const path = [hopOf(election.term.leader, subject)]
    const [recipient] = recipientsAfter(path)
    const to = peerWith(net, voters.keyOf(recipient))
    const send = (changes, { from = leader, signer = leader, transactions = batch.transactions } = {}) =>
      call(from, to, assign, {
        claim: roles.signClaim(runtimeOf(signer).signer, { ...subject, path, recipient, ...changes }),
        segments: [{ transactions }],
      })
    await send({})
    await expect(send({}, { transactions: [new Uint8Array(8)] })).rejects.toThrow('too short')
    await expect(send({ approved: new Uint8Array(2000) })).rejects.toThrow('malformed')
    await expect(send({ batch: new Uint8Array(33) })).rejects.toThrow('malformed')
    await expect(send({}, { signer: OWNER })).rejects.toThrow('signature is false')
    await expect(send({}, { from: to })).rejects.toThrow("another's")
    await expect(send({ recipient: election.term.leader })).rejects.toThrow("another's")
    await expect(send({ batch: hash(subject.batch) })).rejects.toThrow('No draw backs')
  })
})

describe('of a producer', () => {
  let app
  beforeAll(async () => (app = await emptyLog()))

  test.each([
    [{ log: hash(NO_BYTES) }, 'another log'],
    [{ producer: hash(NO_BYTES) }, 'not authorised'],
    [{ command: 'UPDATE' }, 'does not suit the command'],
    [{ recordId: new Uint8Array(16) }, 'does not suit the command'],
    [{ schemaUri: 'holdfast:schema/message/1' }, "URI is not the log's"],
    [{ body: new Uint8Array(70_000) }, 'at most'],
  ])('the verification function gives its reason (%#)', async (changes, words) => {
    const bytes = app.sign(0, { n: 0 }, changes)
    const [{ reason }] = await notesOn(
      await app.source.rules(),
      [bytes],
      { checksSignature: () => true },
      signal,
    )
    expect(reason).toContain(words)
  })

  test('false signatures are found in a batch that is large enough for a thread', async () => {
    const forged = [0, 77, 199]
    const batch = range(200)
      .map((n) => app.sign(n, { n }))
      .map((bytes, n) => (forged.includes(n) ? flipped(bytes, 40) : bytes))
    const notes = await notesOn(await app.source.rules(), batch, { checksSignature: (n) => n > 0 }, signal)
    expect(notes.filter(Boolean)).toMatchObject([77, 199].map((index) => ({ index, code: 'UNAUTHORIZED' })))
  })

  test('a member refuses a bundle that is empty, oversized, cut short or out of nonces', async () => {
    const { source, sign, seal, leader } = app
    const large = (nonce) => sign(nonce, { n: 0, text: 'x'.repeat(60_000) })
    const cases = [
      [seal(0, []), 'empty'],
      [seal(0, range(3).map(large)), 'at most'],
      [seal(0, [new Uint8Array(159)]), 'too short'],
      [seal(2 ** 32 - 1, [large(0)]), 'out of nonces'],
    ]
    for (const [bundle, words] of cases)
      await expect(call(OWNER, leader, submit, { log: source.id, bundles: [bundle] })).rejects.toThrow(words)
  })

  test('bundles that skip nonces cannot fill a mempool, and none keeps its request in memory', async () => {
    const { log, sign, seal, leader, partsAt } = app
    const { mempool } = partsAt(leader)
    const small = Bundle.encode(seal(5, [sign(5, { n: 5 })]))
    mempool.addBundle(Bundle.decode(concat([small, new Uint8Array(MiB)]).subarray(0, small.length)), [])
    const [{ item }] = mempool.bundles.values()
    for (const { buffer } of [item.stream, item.seal, ...item.transactions])
      expect(buffer.byteLength).toBeLessThan(MiB)

    const bundleAt = (nonce) => seal(nonce, [sign(nonce, { n: nonce, text: 'x'.repeat(60_000) })])
    expect(() => range(40).forEach((at) => mempool.addBundle(bundleAt(10 + at), []))).toThrow(
      'mempool is full',
    )
    await log.insert({ n: 2, text: 'x'.repeat(60_000) })
    await log.retire()
  })
})

describe('on the ledger', () => {
  let app, source, writers
  beforeAll(async () => {
    app = await emptyLog({ termBlocks: 2 })
    await insertEach(app.log, 3)
    await Promise.all(range(4).map((index) => app.partsAt(index).chain.catchUp()))
    ;({ source } = app.partsAt(0))
    await until(runtimeOf(0).ledger.updates, () => source.checkpoint(1)?.copies.length > 0)
    const written = source.checkpoint(1).copies.map(({ writer }) => peerWith(net, writer))
    writers = range(4).filter((index) => !written.includes(index))
  })

  const keep = (index, copy, witnesses) =>
    runtimeOf(index).ledger.submit(HISTORY_CALLS.keepTerm, {
      copy,
      receipts: receiptsOf(net, witnesses, copyChecked(copy)),
    })
  const copyBy = (index, blobId) => ({
    log: source.id,
    termStart: 1,
    epoch: 0,
    writer: net.at(index).key,
    volumes: [{ blobId, firstHeight: 1 }],
  })

  test('a member gets nothing but the term itself kept on the lease', async () => {
    const [cheat, honest] = writers
    const { history } = app.partsAt(cheat).source.context
    const [{ blobId }] = source.checkpoint(1).copies[0].volumes
    const bytes = await history.read(blobId, signal)
    const { version, blocks } = Volume.decode(bytes)
    const junk = { transactions: [Buffer.from('kept for free')] }
    const cases = [
      [junk.transactions[0], 'Malformed'],
      [concat([bytes, Uint8Array.of(0x7a, 13), ...junk.transactions]), 'padded'],
      [Volume.encode({ version, blocks: [blocks[0], { ...blocks[1], body: junk }] }), "not the listing's"],
      [Volume.encode({ version, blocks: [blocks[0], blocks[0]] }), 'another block'],
      [Volume.encode({ version, blocks: [blocks[0]] }), 'does not end'],
    ]
    await Promise.all(
      cases.map(async ([kept, words]) => {
        const copy = copyBy(cheat, await history.write(kept, signal))
        await expect(call(cheat, honest, witness, copy)).rejects.toThrow(words)
        await expect(keep(cheat, copy, [cheat])).rejects.toThrow('Too few members')
      }),
    )
    expect(await call(cheat, honest, witness, copyBy(cheat, blobId))).toHaveLength(64)
    await expect(call(OWNER, honest, witness, copyBy(OWNER, blobId))).rejects.toThrow()
    await expect(call(OWNER, honest, witness, copyBy(cheat, blobId))).rejects.toThrow("another's")
    await expect(keep(honest, copyBy(cheat, blobId), [0, 1])).rejects.toThrow('Too few members')
    await expect(keep(cheat, copyBy(cheat, hash(NO_BYTES)), [0, 1])).rejects.toThrow('stored first')
  })

  test('a term has three copies at most, and one from each writer', async () => {
    const [{ writer, volumes }] = source.checkpoint(1).copies
    const again = (index) => keep(index, copyBy(index, volumes[0].blobId), [0, 1])
    await expect(again(peerWith(net, writer))).rejects.toThrow('kept already')
    await Promise.allSettled(writers.map(again))
    await runtimeOf(0).ledger.refresh()
    expect(source.checkpoint(1).copies).toHaveLength(3)
  })

  test('a checkpoint needs a certified block that ends a term, from the committee in office', async () => {
    const { chain } = app.partsAt(0)
    const record = (final) => runtimeOf(OWNER).ledger.submit(recordTerm, final)
    await expect(record(chain.at(1).outline)).rejects.toThrow('ends no term')
    await expect(
      record({ ...chain.at(2).outline, certificate: chain.at(1).outline.certificate }),
    ).rejects.toThrow('certificate is false')
    const inOffice = (epoch, height) => () =>
      ensureInOffice({ epoch: 3, closedHeight: 10 }, { epoch, height })
    for (const allowed of [inOffice(2, 10), inOffice(3, 11)]) expect(allowed).not.toThrow()
    for (const barred of [inOffice(2, 11), inOffice(3, 10), inOffice(4, 11)])
      expect(barred).toThrow('did not run')
  })

  test("a charter must be in range and its sender's, and only the owner extends it", async () => {
    const { charter } = source.basics
    const create = (index, changes) =>
      runtimeOf(index).ledger.submit(createLog, { charter: { ...charter, ...changes }, endEpoch: 2 })
    const outOfRange = [
      { replication: 4 },
      { termBlocks: 1 },
      { size: 0 },
      { producers: [new Uint8Array(3)] },
    ]
    const services = [{ type: 'two words', endpoint: 'x' }]
    await Promise.all([
      ...outOfRange.map((changes) => expect(create(OWNER, changes)).rejects.toThrow('out of range')),
      expect(create(OWNER, {})).rejects.toThrow('exists already'),
      expect(create(OWNER, { epoch: 1 })).rejects.toThrow('recent epoch'),
      expect(create(0, {})).rejects.toThrow('must be the sender'),
      expect(runtimeOf(0).ledger.submit(extendLog, { log: source.id, endEpoch: 99 })).rejects.toThrow(
        'its owner',
      ),
      expect(runtimeOf(0).ledger.submit(registerIdentity, { services })).rejects.toThrow('no spaces'),
    ])
  })
})
