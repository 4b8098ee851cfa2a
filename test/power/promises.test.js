import { rmSync } from 'node:fs'
import { join } from 'node:path'
import { afterAll, afterEach, beforeAll, describe, expect, onTestFinished, test } from 'vitest'
import { asBuffer, KiB } from '../../src/base/bytes.ts'
import { RawBytes } from '../../src/base/codec.ts'
import { VOTES_SHELF } from '../../src/ledger/voter.ts'
import { WRITE_COUNT } from '../../src/store/format.ts'
import { textOf } from '../kv/support.js'
import { collect, digest, seededBytes } from '../support/data.js'
import { PoweredDevnet } from './support.js'

const WRITER = 4
let power, net, token, logId
let seeds = 0

const writer = () => net.peers[WRITER]
const put = (storageClass, size) => writer().put(seededBytes(size, seeds++), { class: storageClass })
const putKey = async (key, value) => (await writer().kv.open(token)).put(key, value)
const insert = async (record) => (await writer().logs.open(logId)).insert(record)
const pay = () => writer().transfer(net.peers[0].id, ++seeds)

beforeAll(async () => {
  power = await PoweredDevnet.start()
  net = power.net
  token = (await writer().kv.create()).writeToken
  logId = (await writer().logs.create({ schema: { type: 'object' }, public: true })).id
})
afterEach(() => expect(power.contradictions).toEqual([]))
afterAll(() => power.stop())

async function piecesOf({ pieces }) {
  const keys = await collect(pieces.keys({}))
  const parts = await Promise.all(keys.map((key) => pieces.getAll(key).catch(() => [])))
  return parts.map((own = []) => Buffer.concat(own))
}

function shelfOf(name) {
  return async ({ database }) =>
    (await collect(database.shelf(name, RawBytes).entries())).map(([, value]) => value)
}

/** Whether the peer's folder has each of these runs of bytes, among the values that `place` gives. */
async function holds(index, place, runs) {
  const values = await net.at(index).withFolder(place)
  return (
    runs.length > 0 && runs.every((run) => values.some((value) => asBuffer(value).includes(asBuffer(run))))
  )
}

/** What brings each moment about, and where which bytes must then be. */
const RECEIPTS = {
  'blob-receipt': [
    () => put('blob', 60 * KiB),
    piecesOf,
    ({ blobs }) => blobs[0].pairs.flatMap((pair) => [pair.primary, pair.secondary]),
  ],
  'chunk-receipt': [() => put('chunks', 9 * KiB), piecesOf, ({ chunks }) => chunks.map(({ data }) => data)],
  'fragment-receipt': [() => put('archive', 300 * KiB), piecesOf, ({ data }) => [data]],
  'key-store': [
    () => putKey('stored', seededBytes(60 * KiB, seeds++)),
    piecesOf,
    ({ fragment }) => [fragment],
  ],
  'key-complete': [
    () => putKey('completed', 'v'),
    shelfOf('kv-registers'),
    ({ candidates }) => [candidates[0].proof],
  ],
  'log-receipt': [() => insert({ n: seeds++ }), piecesOf, ({ body }) => body.transactions],
}

/** Resolves to whether the first peer to give the receipt still has what it gave it for. */
async function keepsItsWord(moment) {
  const [work, place, promised] = RECEIPTS[moment]
  const cut = power.cutAfter(moment)
  const working = work().catch(() => undefined)
  const { index, request } = await cut
  let isKept
  await power.restore(async () => (isKept = await holds(index, place, promised(request))))
  await working
  return isKept
}

/** Cuts all the power just after a vote, and then tempts the voters with another block for the same round. */
async function voteTwice(moment, work, whileDark) {
  const cut = power.cutAfter(moment, { all: true })
  const working = work().catch(() => undefined)
  const { index, vote } = await cut
  let isKept
  await power.restore(async () => {
    whileDark?.()
    isKept = await holds(index, shelfOf(VOTES_SHELF), [vote.signature])
  })
  await Promise.all([working, work()])
  return isKept
}

function ignoreSyncs(kind) {
  for (const disk of power.disks) disk.onSync = (asked) => asked !== kind
  onTestFinished(() => power.disks.forEach((disk) => (disk.onSync = () => true)))
}

test.each(Object.keys(RECEIPTS))('a peer that loses power just after a %s has the bytes', async (moment) => {
  expect(await keepsItsWord(moment)).toBe(true)
})

test.each([
  ['ledger-prevote', pay],
  ['ledger-precommit', pay],
  ['log-prevote', () => insert({ n: seeds++ })],
  ['log-precommit', () => insert({ n: seeds++ })],
])('after a blackout at a %s, the vote stands and the chain goes on', async (moment, work) => {
  expect(await voteTwice(moment, work)).toBe(true)
})

describe('a blackout just after a write is acknowledged loses nothing', () => {
  async function acrossBlackout(writing) {
    const result = await writing
    power.cut(power.everyone)
    await power.restore()
    // Upkeep collects what the ledger does not know.
    await net.settle()
    return result
  }

  test.each(['blob', 'chunks', 'archive'])('of class %s', async (storageClass) => {
    const bytes = seededBytes(150 * KiB, storageClass)
    const { id } = await acrossBlackout(writer().put(bytes, { class: storageClass }))
    expect(digest(await net.peers[0].getBytes(id))).toBe(digest(bytes))
  })

  test("of a new bucket's key", async () => {
    const bucket = await writer().kv.create()
    await acrossBlackout(bucket.put('k', 'kept'))
    expect(await textOf(await net.peers[0].kv.open(bucket.readToken), 'k')).toBe('kept')
  })

  test('of a record', async () => {
    const { recordId } = await acrossBlackout(insert({ text: 'kept' }))
    expect(await (await net.peers[0].logs.open(logId)).read(recordId)).toEqual({ text: 'kept' })
  })
})

// Last, since they break the devnet.
describe('these tests notice a disk that ignores syncs', () => {
  test.each(['file', 'folder'])('of a %s', async (kind) => {
    ignoreSyncs(kind)
    expect(await keepsItsWord('blob-receipt')).toBe(false)
  })

  test('of the index, whose peers then vote twice if they have lost the count of its writes too', async () => {
    ignoreSyncs('index')
    const loseCounts = () => power.everyone.forEach((index) => rmSync(join(net.dirOf(index), WRITE_COUNT)))
    expect(await voteTwice('ledger-precommit', pay, loseCounts)).toBe(false)
    expect(power.contradictions).not.toEqual([])
    power.votes.clear()
  })
})
