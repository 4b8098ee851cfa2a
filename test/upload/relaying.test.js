import { describe, expect, test } from 'vitest'
import { KiB, MiB, NO_BYTES, utf8 } from '../../src/base/bytes.ts'
import { HoldfastError } from '../../src/base/errors.ts'
import { storeFragment } from '../../src/archive/protocol.ts'
import { flipped, on } from '../../src/devnet/faults/fault.ts'
import { parseLink } from '../../src/files/links.ts'
import { BlobReport } from '../../src/generated/blobs.ts'
import { ChunkReport } from '../../src/generated/chunks.ts'
import { askOffer, forwardUpload, openUpload, sendPart } from '../../src/upload/protocol.ts'
import { CLASSES, freshBytes, joinWriter, onEveryPeer, sharedDevnet, spoilFirstRelay } from './support.js'

const shared = sharedDevnet()
const SIZE = 300 * KiB
const SLOW = { rttMs: 20, upload: 1_000_000 }
const refusing = (method, code) => on(method, () => Promise.reject(new HoldfastError(code, 'Refused')))
const failsWith = (putting, code) => expect(putting).rejects.toMatchObject({ code })

/** What a relay that has forwarded nothing might say. */
const falseReports = {
  blob: (net) =>
    BlobReport.encode({ epoch: net.at(0).running.ledger.epoch.number, acknowledgements: NO_BYTES }),
  chunks: (net) => ChunkReport.encode({ holders: net.inhabitants.map(({ key }) => key) }),
  archive: () => NO_BYTES,
}

describe.each(CLASSES)('%s', (className) => {
  const options = { class: className }

  test('a file is sent once, and progress advances part by part', async () => {
    const writer = await joinWriter(shared.net, { upload: 'relay' })
    const size = MiB + 77
    const steps = []
    await writer.store(size, { ...options, onProgress: ({ done }) => steps.push(done) })
    // An archive's outer code, which needs the owner's secret, adds a quarter.
    expect(writer.toRelays() / size).toBeLessThan(className === 'archive' ? 1.35 : 1.05)
    expect(writer.toHolders() / size).toBeLessThan(0.1)
    expect(new Set(steps).size).toBeGreaterThan(4)
    expect(steps).toEqual(steps.toSorted((a, b) => a - b))
    expect(steps.indexOf(size)).toBe(steps.length - 1)
    for (const small of [0, 1]) await writer.store(small, options)
  })

  test('a relay that lies, alters or is full is replaced, and the put is paid once', async () => {
    const { net } = shared
    const direct = await joinWriter(net, { upload: 'direct' })
    await direct.store(SIZE, options)
    expect(direct.toRelays()).toBe(0)
    for (const fault of [
      on(forwardUpload, async () => ({ done: true, report: falseReports[className](net) })),
      on(sendPart, (part, next) => next({ ...part, data: flipped(part.data) })),
      refusing(openUpload, 'BUSY'),
    ]) {
      const writer = await joinWriter(net, { upload: 'relay' })
      const picked = spoilFirstRelay(net, fault)
      await writer.store(SIZE, options)
      expect(picked.size).toBeGreaterThan(1)
      expect(writer.spent()).toBe(direct.spent())
    }
  })

  test('a put never returns on the word of relays alone', async () => {
    const { net } = shared
    onEveryPeer(net, () => [
      on(forwardUpload, async () => ({ done: true, report: falseReports[className](net) })),
    ])
    const { peer } = await joinWriter(net, { upload: 'relay' })
    let done = 0
    await failsWith(
      peer.put(freshBytes(9000), { ...options, onProgress: (now) => ({ done } = now) }),
      'UNAVAILABLE',
    )
    expect(done).toBeLessThan(9000)
  })

  test('what holders have already is not sent again', async () => {
    const writer = await joinWriter(shared.net, { upload: 'relay' })
    const bytes = freshBytes(SIZE)
    await writer.peer.put(bytes, options)
    const before = writer.toRelays()
    await writer.peer.put(bytes, options)
    expect(writer.toRelays() - before).toBeLessThan(KiB)
  })
})

test('relays see neither the plaintext nor the key of an encrypted file or an archive', async () => {
  const secret = 'the treasure lies under the old oak. '
  const { peer } = await joinWriter(shared.net, { upload: 'relay' })
  const seenOf = async (options) => {
    const seen = []
    onEveryPeer(shared.net, () => [
      on(openUpload, (request, next) => (seen.push(Buffer.from(request.terms)), next(request))),
      on(sendPart, (part, next) => (seen.push(Buffer.from(part.data)), next(part))),
    ])
    const { id } = await peer.put(utf8(secret.repeat(2000)), options)
    return { id, seen: Buffer.concat(seen) }
  }
  expect((await seenOf({})).seen.includes(secret)).toBe(true)
  for (const options of [{ encrypt: true }, { class: 'chunks', encrypt: true }, { class: 'archive' }]) {
    const { id, seen } = await seenOf(options)
    const { key, stored } = parseLink(id)
    expect(seen.length).toBeGreaterThan(secret.length * 2000)
    expect(seen.includes(secret)).toBe(false)
    expect(seen.includes((key ?? stored.bytes).subarray(-16))).toBe(false)
  }
})

test("a holder takes from a relay only the fragment that the archive's owner signed for", async () => {
  const { net } = shared
  const stores = []
  onEveryPeer(net, ({ key }) => [
    on(
      storeFragment,
      (request, next) => (stores.push({ key, request: structuredClone(request) }), next(request)),
    ),
  ])
  await (await joinWriter(net, { upload: 'relay' })).store(SIZE, { class: 'archive' })
  const { key, request } = stores.find((store) => store.request.delegation.length > 0)
  const { network } = (await joinWriter(net)).peer.runtime
  await network.call(key, storeFragment, request)
  for (const field of ['data', 'witnesses', 'delegation'])
    await failsWith(
      network.call(key, storeFragment, { ...request, [field]: flipped(request[field]) }),
      'UNAUTHORIZED',
    )
})

test('a relay works only for the account that has paid, and only so often', async () => {
  const { net } = shared
  const [owner, stranger] = [await joinWriter(net, { upload: 'relay' }), await joinWriter(net)]
  for (const className of CLASSES) {
    const opened = []
    onEveryPeer(net, ({ key }) => [
      on(openUpload, (request, next) => (opened.push([key, request]), next(request))),
    ])
    await owner.store(9000, { class: className })
    const [[relay, request]] = opened
    const open = ({ peer }, changes) =>
      peer.runtime.network.call(relay, openUpload, { ...request, ...changes })
    await failsWith(open(stranger), 'UNAUTHORIZED')
    await failsWith(open(owner, { size: request.size + 1 }), 'INVALID_INPUT')
    await failsWith(open(owner, { size: 17 * MiB }), 'TOO_LARGE')
    if (className !== 'blob') continue
    const { network } = owner.peer.runtime
    for (let times = 1; times < 4; times++) {
      const { upload } = await open(owner)
      await network.call(relay, sendPart, { upload, index: 0, data: new Uint8Array(request.size) })
      await failsWith(network.call(relay, forwardUpload, upload), 'INVALID_INPUT')
    }
    await failsWith(open(owner), 'BUSY')
  }
})

test('a cancelled put goes on from the parts that its relay has', async () => {
  const writer = await joinWriter(shared.net, { upload: 'relay', line: SLOW })
  const bytes = freshBytes(MiB)
  const cancel = new AbortController()
  const onProgress = ({ done }) => done >= bytes.length / 2 && cancel.abort()
  await failsWith(writer.peer.put(bytes, { signal: cancel.signal, onProgress }), 'ABORTED')
  const before = writer.toRelays()
  await writer.peer.put(bytes)
  expect((writer.toRelays() - before) / bytes.length).toBeLessThan(0.55)
})

describe('auto', () => {
  test('sends directly on a fast line, and through a relay on a slow one', async () => {
    const fast = await joinWriter(shared.net)
    await fast.store(SIZE)
    expect(fast.toRelays()).toBeLessThan(KiB)
    const slow = await joinWriter(shared.net, { line: SLOW })
    await slow.store(SIZE)
    expect(slow.toHolders()).toBeLessThan(KiB)
    await slow.store(SIZE, { upload: 'direct' })
    expect(slow.toHolders()).toBeGreaterThan(2 * SIZE)
  })

  test.each([
    ['no peer is a relay', refusing(askOffer, 'UNAVAILABLE'), 'UNAVAILABLE'],
    ['every relay fails', refusing(forwardUpload, 'UNAVAILABLE'), 'UNAVAILABLE'],
  ])("sends directly if %s, where 'relay' fails", async (_, fault, code) => {
    onEveryPeer(shared.net, () => [fault])
    const writer = await joinWriter(shared.net, { line: SLOW })
    await writer.store(100 * KiB)
    expect(writer.toHolders()).toBeGreaterThan(200 * KiB)
    await failsWith(writer.peer.put(freshBytes(9), { upload: 'relay' }), code)
  })

  test("sends an archive's fragments itself to holders that take none from a relay", async () => {
    const [old] = shared.net.inhabitants
    const refused = on(storeFragment, (request, next) => next({ ...request, delegation: NO_BYTES }))
    onEveryPeer(shared.net, (inhabitant) => (inhabitant === old ? [refused] : []))
    const { peer } = await joinWriter(shared.net, { upload: 'relay' })
    const { pieces } = await peer.status((await peer.put(freshBytes(SIZE), { class: 'archive' })).id)
    expect(pieces.held).toBe(pieces.wanted)
  })
})
