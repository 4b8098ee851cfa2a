import { describe, expect, test, vi } from 'vitest'
import { ArchiveClient } from '../../src/archive/client/client.ts'
import { fetchFragment, requestRepair, storeFragment } from '../../src/archive/protocol.ts'
import { MiB, toHex, utf8 } from '../../src/base/bytes.ts'
import { range } from '../../src/base/lists.ts'
import { accountOf } from '../../src/ledger/rules/accounts.ts'
import { paymentUntil } from '../../src/upload/parts.ts'
import { collect, digest, seededBytes } from '../support/data.js'
import { joinAsClient, startDevnet } from '../support/devnet.js'
import { failsWith, holdersByGroup, never, storedBytes, watchRequests } from './support.js'

const archive = { class: 'archive' }
const allowance = ({ running, key }) => accountOf(running.ledger.state, key).allowance

describe('archives on the default devnet', () => {
  test('keep files of any length, in 3.125 times their room, and read ranges from few stripes', async () => {
    const net = await startDevnet()
    const reader = await joinAsClient(net)
    const big = seededBytes(33 * MiB + 5)
    const before = allowance(net.at(0))
    const { id, size } = await net.peers[0].put(big, {
      ...archive,
      epochs: 2,
      name: 'big',
      contentType: 'a/b',
    })
    expect([size, id.length]).toEqual([big.length, 68])
    expect(storedBytes(net) / size / 3.125).toSatisfy((ratio) => ratio > 1 && ratio < 1.1)
    expect(before - allowance(net.at(0))).toBe(2 * new ArchiveClient(net.at(0).running).price(size))
    expect(digest(await reader.getBytes(id))).toBe(digest(big))
    expect(await reader.status(id)).toMatchObject({
      class: 'archive',
      size,
      pieces: { held: 10, wanted: 10, needed: 4 },
      peers: { holding: 10, canLose: 6 },
    })
    expect(await net.at(3).running.files.describe(id)).toMatchObject({ name: 'big', contentType: 'a/b' })

    const leases = new Set()
    watchRequests(
      net.inhabitants,
      (method, { group }) => method === fetchFragment && leases.add(toHex(group.lease)),
    )
    const [start, end] = [16 * MiB - 3, 16 * MiB + 3]
    expect(await reader.getBytes(id, { range: { start, end } })).toEqual(big.slice(start, end))
    // The two stripes, and the one that lists all five.
    expect(leases.size).toBe(3)

    for (const length of [0, 1, 8192, 8193]) {
      const bytes = seededBytes(length, length)
      expect(await reader.getBytes((await net.peers[1].put(bytes, archive)).id)).toEqual(bytes)
    }
    await net.peers[0].delete(id)
    await net.settle()
    expect(storedBytes(net)).toBeLessThan(MiB)
  })

  test('refuse a file that is known to need too many stripes before reading or paying', async () => {
    const net = await startDevnet({ transport: 'memory', committee: 1 })
    const client = new ArchiveClient(net.at(0).running)
    const { files } = net.at(0).running
    // On ten peers a stripe has 8 MiB.
    const largest = 2 ** 19 * 8 * MiB
    const read = vi.fn(() => seededBytes(100))
    const put = (size) =>
      client.put(
        (async function* () {
          yield read()
        })(),
        {
          size,
          endEpoch: 2,
          lease: { pay: paymentUntil(2), settle: () => Promise.resolve(2) },
          name: '',
          contentType: '',
          signal: never,
          uploader: files.uploaderFor(size),
          onStored: () => undefined,
        },
      )
    const before = allowance(net.at(0))
    await failsWith(put(largest + 1), 'TOO_LARGE')
    await failsWith(files.put(seededBytes(100), archive, largest + 1), 'TOO_LARGE')
    await failsWith(files.put(seededBytes(100), { ...archive, encrypt: true }, largest), 'TOO_LARGE')
    expect([read.mock.calls.length, storedBytes(net), allowance(net.at(0))]).toEqual([0, 0, before])
    expect((await put(largest)).size).toBe(100)
  })

  test('show no plaintext, and two owners share no chunk', async () => {
    const net = await startDevnet({ transport: 'memory', committee: 1 })
    const secret = 'the treasure lies under the old oak'
    const seen = []
    const record = async (method, request, _exchange, next) => {
      seen.push(method.request.encode(request))
      const response = await next(request)
      seen.push(method.response.encode(response))
      return response
    }
    for (const { conduct } of net.inhabitants) conduct.extra = { incoming: [record] }
    const file = utf8(secret.repeat(5000))
    const ids = []
    for (const owner of [0, 1]) ids.push((await net.peers[owner].put(file, { ...archive, name: secret })).id)
    await net.damage(4, { fraction: 1 })
    await net.settle()
    expect(await net.peers[2].getBytes(ids[0])).toEqual(file)

    const groups = await holdersByGroup(net)
    expect(new Set([...groups.keys()].map((key) => key.split('/')[2])).size).toBe(20)
    for (const [key, holders] of groups) {
      expect(holders).toHaveLength(10)
      for (const index of holders) seen.push(...(await net.at(index).running.pieces.getAll(key)))
    }
    for await (const [, bytes] of net.at(5).running.ledger.chain.snapshot('archive')) seen.push(bytes)
    const everything = Buffer.concat(seen)
    expect(everything.length).toBeGreaterThan(10 * file.length)
    for (const text of ['treasure', Buffer.from(ids[0].slice(4), 'base64url').subarray(16)])
      expect(everything.includes(text)).toBe(false)
  })

  test('extend, expire, delete and resume', async () => {
    const net = await startDevnet({ transport: 'memory', committee: 1 })
    const [owner, other] = net.peers
    const bytes = seededBytes(100_000)

    const stop = new AbortController()
    let sent = 0
    watchRequests(net.inhabitants, (method) => method === storeFragment && ++sent === 70 && stop.abort())
    await failsWith(owner.put(bytes, { ...archive, epochs: 1, signal: stop.signal }), 'ABORTED')
    await net.settle()
    const lacking = 100 - [...(await holdersByGroup(net)).values()].flat().length
    const paid = allowance(net.at(0))
    sent = 100
    const brief = await owner.put(bytes, { ...archive, epochs: 1, name: 'brief' })
    expect(lacking).toBeLessThan(100)
    expect(sent - 100).toBe(lacking)
    // Only the record is new.
    expect(paid - allowance(net.at(0))).toBe(1)

    const twin = await owner.put(bytes, { ...archive, epochs: 1, name: 'twin' })
    const doomed = await owner.put(bytes, { ...archive, epochs: 1, name: 'doomed' })
    const lone = await owner.put('alone', { ...archive, epochs: 1 })
    expect((await collect(net.at(0).running.files.list())).map(({ id }) => id).sort()).toEqual(
      [brief, twin, doomed, lone].map(({ id }) => id).sort(),
    )
    await failsWith(other.delete(doomed.id), 'UNAUTHORIZED')
    await failsWith(other.extend(twin.id, 1), 'UNAUTHORIZED')
    await owner.delete(doomed.id)
    await failsWith(owner.getBytes(doomed.id), 'NOT_FOUND')
    expect(await owner.extend(twin.id, 2)).toMatchObject({ endEpoch: 3 })

    await net.nextEpoch()
    await failsWith(other.getBytes(brief.id), 'EXPIRED')
    expect(await other.getBytes(twin.id)).toEqual(bytes)
    await vi.waitFor(async () => expect((await holdersByGroup(net)).size).toBe(10), { timeout: 30_000 })
    await owner.delete(twin.id)
    await vi.waitFor(() => expect(storedBytes(net)).toBe(0), { timeout: 30_000 })
    await failsWith(other.getBytes(twin.id.slice(0, -4)), 'INVALID_ID')
  })

  test('pass over full peers, and say when too many are full', async () => {
    const net = await startDevnet({ peers: 5, transport: 'memory', committee: 1 })
    const full = await net.addPeer({ capacity: 1000 })
    const { id } = await net.peers[0].put(seededBytes(50_000), archive)
    let requests = 0
    watchRequests(net.inhabitants, (method) => method === requestRepair && requests++)
    await net.settle()
    expect([requests, net.at(full).running.pieces.usage.bytes]).toEqual([0, 0])

    for (const index of range(3)) {
      net.at(index + 1).capacity = net.at(index + 1).running.pieces.usage.bytes + 5000
      await net.stopPeer(index + 1)
      await net.startPeer(index + 1)
    }
    await net.settle()
    expect(requests).toBe(0)
    expect((await net.peers[0].status(id)).pieces).toEqual({ held: 5, wanted: 5, needed: 2 })
    await failsWith(net.peers[0].put(seededBytes(50_000, 1), archive), 'NO_SPACE')
  })

  test.each([1, 3])('work on a network of %i', async (peers) => {
    const net = await startDevnet({ peers, transport: 'memory' })
    const { id } = await net.peers[0].put('small world', archive)
    expect(await net.peers[peers - 1].getBytes(id)).toEqual(utf8('small world'))
    expect((await net.peers[0].status(id)).pieces).toEqual({ held: peers, wanted: peers, needed: 1 })
  })
})
