import { afterAll, afterEach, beforeAll, describe, expect, test } from 'vitest'
import { concat, KiB, MiB, NO_BYTES, utf8 } from '../../src/base/bytes.ts'
import { HoldfastError } from '../../src/base/errors.ts'
import { range } from '../../src/base/lists.ts'
import { sleep } from '../../src/base/signals.ts'
import { hash } from '../../src/crypto/hash.ts'
import { Signer } from '../../src/crypto/signatures.ts'
import { altering, flipped, on } from '../../src/devnet/faults/fault.ts'
import { LocalDevnet } from '../../src/devnet/local-devnet.ts'
import { Generation, Grant } from '../../src/generated/kv-state.ts'
import { generationId } from '../../src/kv/generations.ts'
import { draftGeneration, moveBucket } from '../../src/kv/ledger/module.ts'
import { GRANT_PURPOSE, signed } from '../../src/kv/ledger/signing.ts'
import { candidateMac } from '../../src/kv/macs.ts'
import * as protocol from '../../src/kv/protocol.ts'
import { statesOf } from '../../src/kv/rounds/conditions.ts'
import { read } from '../../src/kv/rounds/read.ts'
import { Write } from '../../src/kv/rounds/write.ts'
import { makeStamp } from '../../src/kv/stamps.ts'
import { writeAccess } from '../../src/kv/tokens.ts'
import { submit } from '../../src/ledger/protocol.ts'
import { collect, digest, seededBytes } from '../support/data.js'
import { History, violationIn } from './linearizability.js'
import { exercise, fragmentsAt, linkOf, roundsOf, serversOf, textOf } from './support.js'

const SERVERS = range(4)
const [WRITER, OTHER] = [4, 5]
let net

beforeAll(async () => {
  net = await LocalDevnet.start({ peers: 6, committee: 4, shards: 4, starterAllowance: 1_000_000 })
})
afterEach(async () => {
  for (const { index, conduct } of net.inhabitants) {
    conduct.extra = {}
    await net.misbehave(index, 'honest')
  }
})
afterAll(() => net.stop())

const create = (options) => net.peers[WRITER].kv.create(options)
const open = (token) => net.peers[OTHER].kv.open(token)
const refusal = (code) => expect.objectContaining({ name: 'HoldfastError', code })
const lost = () => Promise.reject(new HoldfastError('UNAVAILABLE', 'Lost on the way'))

describe('a bucket', () => {
  test.each([{}, { writers: 'one' }, { writers: 'one', proof: 'shamir' }, { faults: 0 }])(
    'keeps, replaces and deletes values with %j',
    async (options) => {
      const bucket = await create(options)
      const reader = await open(` "${bucket.readToken}"\n`)
      expect(await reader.get('k')).toBeUndefined()
      for (const size of [0, 1, 33, 600 * KiB, 4 * MiB]) {
        await bucket.put('k', seededBytes(size, size))
        expect(digest(await reader.get('k'))).toBe(digest(seededBytes(size, size)))
      }
      await bucket.put('k', 'héllo')
      expect(await reader.get('k')).toStrictEqual(utf8('héllo'))
      await bucket.delete('k')
      expect(await reader.get('k')).toBeUndefined()
      await bucket.destroy()
      await expect(reader.get('k').then(() => bucket.get('k'))).rejects.toEqual(refusal('EXPIRED'))
    },
  )

  test('lists its keys in order, by prefix and over several pages, while a server lies', async () => {
    const bucket = await create()
    const names = [...range(230).map((number) => `n/${number}`), 'é/🔑', 'x'.repeat(1024)]
    await Promise.all(names.map((name) => bucket.put(name, name)))
    await bucket.delete('n/7')
    const reader = await open(bucket.readToken)
    expect(await collect(reader.keys())).toEqual(names.filter((name) => name !== 'n/7').sort())
    for (const behaviour of ['corrupt', 'forget']) {
      await net.misbehave(0, behaviour)
      expect(await collect(reader.keys('n/7'))).toEqual(range(10).map((digit) => `n/7${digit}`))
    }
    await bucket.destroy()
  })

  test('applies the writes of one handle in the order of their calls, with the bytes that they had then', async () => {
    const bucket = await create()
    const bytes = new Uint8Array(1)
    await Promise.all(
      range(20)
        .map((number) => bucket.put('k', bytes.fill(number)))
        .concat(bytes.fill(99)),
    )
    expect(await bucket.get('k')).toEqual(Uint8Array.of(19))
  })

  test('is listed with its token if `create` is cancelled once the payment has left, even after a restart', async () => {
    const listed = () => net.peers[WRITER].kv.list()
    const before = (await listed()).map(({ id }) => id)
    const cancelling = new AbortController()
    const paying = on(submit, (request, next) => {
      cancelling.abort()
      return next(request)
    })
    const { ledger } = net.at(WRITER).running
    const allowance = () => net.peers[WRITER].info().credits.allowance
    const unspent = allowance()
    net.at(WRITER).conduct.extra = { outgoing: [paying] }
    await expect(create({ signal: cancelling.signal })).rejects.toEqual(refusal('ABORTED'))
    await ledger.updates.until(() => allowance() < unspent, AbortSignal.timeout(30_000))
    await net.stopPeer(WRITER)
    await net.startPeer(WRITER)

    const [bucket, ...others] = (await listed()).filter(({ id }) => !before.includes(id))
    expect(others).toEqual([])
    await bucket.put('k', 'kept')
    expect(await textOf(await open(bucket.writeToken), 'k')).toBe('kept')
    await bucket.destroy()
    expect((await listed()).map(({ id }) => id)).toEqual(before)
  })

  test('leaves no token behind if the ledger refuses it', async () => {
    const kept = () => collect(net.at(WRITER).running.database.shelf('kv-writers/1').keys())
    const before = await kept()
    await expect(create({ size: 1024 * MiB, epochs: 1000 })).rejects.toEqual(refusal('NO_CREDIT'))
    expect(await kept()).toEqual(before)
  })

  test('shows servers neither names nor values', async () => {
    const bucket = await create({ faults: 0 })
    const sent = []
    net.at(WRITER).conduct.extra.outgoing = [
      (method, request, _, next) => (sent.push(method.request.encode(request)), next(request)),
    ]
    await bucket.put('secret name', 'secret value')
    expect(sent.length).toBeGreaterThanOrEqual(3)
    expect(Buffer.concat(sent).includes('secret')).toBe(false)
  })

  test('refuses bad input with its code', async () => {
    const bucket = await create()
    const { readToken, writeToken } = bucket
    const typo = readToken.slice(0, 20) + (readToken[20] === 'A' ? 'B' : 'A') + readToken.slice(21)
    const attempts = {
      TOO_LARGE: [
        () => bucket.put('k', new Uint8Array(4 * MiB + 1)),
        () => bucket.put('é'.repeat(513), ''),
        () => bucket.get('x'.repeat(1025)),
      ],
      INVALID_INPUT: [
        () => bucket.put('', 'v'),
        () => bucket.put('\ud800', 'v'),
        () => bucket.put('k'),
        () => bucket.get(7),
        () => create({ faults: 2 }),
        () => create({ proof: 'shamir' }),
        () => create({ writer: 'one' }),
      ],
      INVALID_ID: [typo, writeToken.slice(0, -1), writeToken.replace('w', 'r'), bucket.id, undefined].map(
        (token) => () => open(token),
      ),
      ABORTED: [() => bucket.get('k', { signal: AbortSignal.abort() })],
      NO_CREDIT: [() => create({ size: 1024 * MiB, epochs: 1000 })],
    }
    for (const [code, calls] of Object.entries(attempts)) {
      for (const call of calls) await expect(call(), String(call)).rejects.toEqual(refusal(code))
    }
  })

  test('holds no more than its size, but can always be overwritten, emptied and enlarged', async () => {
    const bucket = await create({ size: 64 * KiB })
    const value = seededBytes(40 * KiB)
    await bucket.put('a', value)
    await expect(bucket.put('b', value)).rejects.toEqual(refusal('NO_SPACE'))
    await bucket.put('a', value)
    await bucket.delete('a')
    await bucket.put('b', value)
    expect(await bucket.extend(2, { size: 128 * KiB })).toEqual({ endEpoch: 32, size: 128 * KiB })
    await Promise.all(SERVERS.map((index) => net.at(index).running.ledger.refresh()))
    await bucket.put('a', value)
    expect(await collect(bucket.keys())).toEqual(['a', 'b'])
  })

  test('sheds the marks of deleted keys by itself', async () => {
    const bucket = await create({ size: 64 * KiB })
    await bucket.put('kept', 'v')
    for (const batch of range(10))
      await Promise.all(range(20).map((number) => bucket.delete(`${batch}/${number}`)))
    expect((await bucket.status()).moves).toBeGreaterThanOrEqual(2)
    expect(await collect(bucket.keys())).toEqual(['kept'])
    await bucket.destroy()
  })
})

/** A read that never takes a server for stalled, so that a busy machine cannot add a round. */
async function readPatiently({ readToken }, key) {
  await open(readToken)
  const link = linkOf(net.at(OTHER).running, readToken)
  const servers = link.servers(link.record.generation, link.context.tasks.signal)
  const register = link.cipher.registerOf(key)
  const { value } = await read({ ...servers, pause: () => new Promise(() => undefined) }, register)
  return link.cipher.unseal(register, value)
}

describe('rounds', () => {
  test('a write takes three, or two for a single writer; a read takes two and sends no value', async () => {
    for (const [writers, first] of [
      ['many', ['clock']],
      ['one', []],
    ]) {
      const bucket = await create({ writers })
      for (const seed of range(2)) {
        const rounds = await roundsOf(net.at(WRITER), () => bucket.put('k', seededBytes(256 * KiB, seed)))
        expect(rounds).toEqual([...first, 'store', 'complete'])
      }
      const sentBefore = net.peers[OTHER].traffic().kv?.sent ?? 0
      expect(await roundsOf(net.at(OTHER), () => readPatiently(bucket, 'k'))).toEqual(['collect', 'filter'])
      expect(net.peers[OTHER].traffic().kv.sent - sentBefore).toBeLessThan(3 * KiB)
    }
  })

  test('a read takes a third when the only copy of the latest MACs was tampered with', async () => {
    const bucket = await create()
    const [liar, , , slow] = serversOf(net, net.at(WRITER).running, bucket)
    const isFor = (index, { peer }) => Buffer.compare(peer, net.at(index).key) === 0
    const revealed = []
    net.at(liar).conduct.extra.incoming = [
      on(protocol.complete, async ({ candidates }) => (revealed.push(...candidates), null)),
      altering(protocol.collect, () => ({
        candidate: { ...revealed[0], macs: seededBytes(64) },
        isHeld: true,
      })),
    ]
    net.at(WRITER).conduct.extra.outgoing = [
      on(protocol.complete, (request, next, to) => (isFor(liar, to) ? next(request) : lost())),
    ]
    await expect(bucket.put('k', 'v')).rejects.toEqual(refusal('UNAVAILABLE'))
    await expect.poll(() => revealed.length, { timeout: 20_000 }).toBe(1)

    net.at(slow).conduct.extra.incoming = [on(protocol.collect, lost)]
    const get = async () => expect(await readPatiently(bucket, 'k')).toEqual(utf8('v'))
    expect(await roundsOf(net.at(OTHER), get)).toEqual(['collect', 'filter', 'repair'])
    expect(await roundsOf(net.at(OTHER), get)).toEqual(['collect', 'filter'])
  })

  test.each([
    [
      'sends a false fragment',
      altering(protocol.filter, (answer) => ({ ...answer, fragment: flipped(answer.fragment) })),
    ],
    ['stalls', on(protocol.filter, (_request, _next, { signal }) => sleep(60_000, signal))],
  ])('a read takes a third when a server that it relies on %s', async (_, fault) => {
    const bucket = await create()
    const [liar, , , slow] = serversOf(net, net.at(WRITER).running, bucket)
    net.at(slow).conduct.extra.incoming = [protocol.store, protocol.complete, protocol.collect].map(
      (method) => on(method, lost),
    )
    await bucket.put('k', 'v')
    net.at(liar).conduct.extra.incoming = [fault]
    const get = async () => expect(await textOf(bucket, 'k')).toBe('v')
    expect(await roundsOf(net.at(WRITER), get)).toEqual(['collect', 'filter', 'filter'])
  })

  test("a single writer's counter survives a restart, and a writer without it loses no write", async () => {
    const { writeToken } = await create({ writers: 'one' })
    const put = async (index, value) => {
      const bucket = await net.peers[index].kv.open(writeToken)
      const rounds = await roundsOf(net.at(index), () => bucket.put('k', value))
      expect(await textOf(bucket, 'k')).toBe(value)
      return rounds
    }
    for (const value of ['1', '2', '3']) await put(WRITER, value)
    await net.stopPeer(WRITER)
    await net.startPeer(WRITER)
    expect(await put(WRITER, 'restarted')).toEqual(['store', 'complete'])
    expect(await put(OTHER, 'elsewhere')).toEqual(['store', 'store', 'complete'])
  })
})

test('a read token cannot write, seal or move, whatever its client sends', async () => {
  const bucket = await create()
  await bucket.put('k', 'true')
  const reader = await open(bucket.readToken)
  expect(reader.writeToken).toBeUndefined()
  for (const call of [
    () => reader.put('k', 'false'),
    () => reader.delete('k'),
    () => reader.move(),
    () => reader.destroy(),
    () => net.peers[WRITER].kv.forget(bucket.readToken),
  ]) {
    await expect(call()).rejects.toEqual(refusal('UNAUTHORIZED'))
  }

  // The same client, with a write key of its own making in place of the one that it lacks.
  const { running } = net.at(OTHER)
  const link = linkOf(running, bucket.readToken)
  link.access.writer = writeAccess().writer
  const { generation } = link.record
  const { signal } = running.tasks
  const servers = link.servers(generation, signal)
  const register = link.cipher.registerOf('k')
  const { candidate } = await servers.call(0, protocol.collect, { register })
  const next = { ...generation, move: 1, attempt: 1 }
  const grant = {
    generation: next,
    index: 0,
    groupKey: seededBytes(32),
    readerPass: seededBytes(16),
    height: 0,
  }
  const signer = new Signer(link.access.writer.signing, running.signer.networkId)
  const forged = (purpose, body) => ({ ...signed(signer, purpose, body), bucket: link.access.bucket })
  for (const call of [
    () =>
      new Write({ register, label: NO_BYTES, value: link.cipher.seal(register, utf8('false')) }).run(
        servers,
        link.pen(generation),
      ),
    () =>
      servers.call(0, protocol.complete, {
        register,
        candidates: [{ ...candidate, proof: seededBytes(32) }],
      }),
    () => read(link.servers(generation, signal, 'mover'), register),
    () =>
      running.network.call(
        generation.servers[0],
        protocol.grantSeat,
        forged(GRANT_PURPOSE, Grant.encode(grant)),
      ),
    () => running.ledger.submit(moveBucket, forged(moveBucket.name, seededBytes(32))),
    () => running.ledger.submit(draftGeneration, forged(draftGeneration.name, Generation.encode(next))),
  ]) {
    await expect(call(), String(call)).rejects.toEqual(refusal('UNAUTHORIZED'))
  }
  expect(await textOf(reader, 'k')).toBe('true')
})

test.each(['honest', 'silent', 'stale', 'corrupt', 'forget', 'freeload', 'equivocate'])(
  'real histories are linearizable with a server that is %s, a writer that dies and a reader of rubbish',
  async (behaviour) => {
    const bucket = await create()
    const handles = [
      bucket,
      await open(bucket.writeToken),
      await open(bucket.readToken),
      await open(bucket.readToken),
    ]
    const dying = await net.peers[3].kv.open(bucket.writeToken)
    const history = new History()
    await exercise(history, handles, 2)
    await net.misbehave(0, behaviour)

    let sent = 0
    net.at(3).conduct.extra.outgoing = [
      on(protocol.complete, (request, next) => (sent++ % 5 === 0 ? next(request) : lost())),
    ]
    const link = linkOf(net.at(OTHER).running, bucket.readToken)
    const writeBackRubbish = async () => {
      const servers = link.servers(link.record.generation, link.context.tasks.signal)
      const register = link.cipher.registerOf('a')
      const honest = serversOf(net, link.context, bucket).indexOf(1)
      for (const turn of range(10)) {
        const { stamp, proof, macs } = (await servers.call(honest, protocol.collect, { register })).candidate
        const candidates = [
          { stamp: Uint8Array.from(stamp).fill(0xff, 4, 10), proof, macs },
          { stamp, proof, macs: seededBytes(macs.length, turn) },
        ]
        servers
          .call(turn % 4, turn % 3 ? protocol.filter : protocol.repair, { register, candidates })
          .catch(() => undefined)
      }
    }
    await Promise.all([
      exercise(history, handles, 16),
      exercise(history, [dying], 16, { mayFail: true }),
      writeBackRubbish(),
    ])
    expect(history.operations.filter(({ end }) => end === Infinity).length).toBe(8)
    expect(violationIn(history.operations)).toBeUndefined()
  },
)

test('a writer that skips STORE cannot fill a server with registers', async () => {
  const bucket = await create({ size: 64 * KiB })
  const link = linkOf(net.at(WRITER).running, bucket.writeToken)
  const { generation } = link.record
  const { groupKeys, clockKey } = link.pen(generation)
  const servers = link.servers(generation, link.context.tasks.signal)
  const completions = range(300).map((number) => {
    const [register, proof] = [seededBytes(32, number), seededBytes(32)]
    const stamp = makeStamp(
      { move: 0, counter: 1, writer: seededBytes(16), resumed: false, length: 0 },
      clockKey,
      register,
    )
    const macs = concat(groupKeys.map((key) => candidateMac(key, register, stamp, hash(proof))))
    return servers.call(0, protocol.complete, { register, candidates: [{ stamp, proof, macs }] })
  })
  expect((await Promise.allSettled(completions)).filter(({ status }) => status === 'fulfilled')).toHaveLength(
    4 * 64,
  )
  await bucket.destroy()
})

test('the ledger cannot switch to a draft that has been replaced, and servers keep no such draft', async () => {
  const bucket = await create()
  await bucket.put('k', 'v')
  const link = linkOf(net.at(OTHER).running, bucket.writeToken)
  const draft = { ...link.record.generation, move: 1, attempt: 1 }
  await expect(link.grant(draft, 0)).rejects.toEqual(refusal('WRONG_EPOCH'))
  await link.submit(draftGeneration, draft)
  await link.grant(draft, 0)
  await link.submit(draftGeneration, { ...draft, attempt: 2 })

  await expect(link.submit(moveBucket, generationId(link.access.bucket, draft))).rejects.toEqual(
    refusal('WRONG_EPOCH'),
  )
  await expect(link.submit(draftGeneration, draft)).rejects.toEqual(refusal('WRONG_EPOCH'))
  const stateOfDraft = async () => (await statesOf(link.servers(draft, link.context.tasks.signal)))[0]
  await expect.poll(stateOfDraft, { timeout: 20_000 }).toBe('lost')
  expect(await textOf(bucket, 'k')).toBe('v')
})

test('six writers that all want a move make one between them', async () => {
  const bucket = await create()
  await bucket.put('k', 'v')
  const writers = await Promise.all(net.peers.map((peer) => peer.kv.open(bucket.writeToken)))
  await Promise.allSettled(writers.map((writer) => writer.move()))
  await net.at(WRITER).running.ledger.refresh()
  expect(linkOf(net.at(WRITER).running, bucket.readToken).record.generation).toMatchObject({
    move: 1,
  })
  expect(await textOf(bucket, 'k')).toBe('v')
})

test('a server that missed its seat gets it later, and so a quorum survives a liar', async () => {
  net.at(0).conduct.extra.incoming = [protocol.grantSeat, protocol.condition].map((method) =>
    on(method, lost),
  )
  const bucket = await create()
  await bucket.put('k', 'v')
  net.at(1).conduct.extra.incoming = [
    (method, request, _, next) => (method.protocol === 'kv' ? lost() : next(request)),
  ]
  await expect(bucket.get('k')).rejects.toEqual(refusal('UNAVAILABLE'))
  net.at(0).conduct.extra = {}
  await expect.poll(() => textOf(bucket, 'k').catch(({ code }) => code), { timeout: 30_000 }).toBe('v')
  await bucket.destroy()
})

test('overwrites leave one version on disk, with nobody asking', async () => {
  const bucket = await create()
  const before = await Promise.all(SERVERS.map(async (index) => new Set(await fragmentsAt(net, index))))
  const added = async (index) =>
    (await fragmentsAt(net, index)).filter((key) => !before[index].has(key)).length
  for (const turn of range(100)) {
    await bucket.put('k', seededBytes(KiB, turn))
    if (turn % 20 === 0) expect(await added(0)).toBeLessThanOrEqual(12)
  }
  await expect.poll(() => Promise.all(SERVERS.map(added)), { timeout: 20_000 }).toEqual([1, 1, 1, 1])
  await bucket.destroy()
  await expect.poll(() => Promise.all(SERVERS.map(added)), { timeout: 20_000 }).toEqual([0, 0, 0, 0])
})
