import { describe, expect, test } from 'vitest'
import { MiB } from '../../src/base/bytes.ts'
import { BlobWriter } from '../../src/blobs/client/writer.ts'
import { startGateway } from '../../src/gateway/gateway.ts'
import { paymentUntil } from '../../src/upload/parts.ts'
import { scratchFolder, stoppedAfterTest } from '../support/cleanup.js'
import { holdfast, holdfastJson } from '../support/cli.js'
import { collect, digest, seededBytes } from '../support/data.js'
import { joinAsClient, startDevnet } from '../support/devnet.js'
import { breakingAfter, creditsOf, pausingAfter, PART_BYTES, piecesOn } from './support.js'

const start = (options) => startDevnet({ peers: 2, shards: 4, transport: 'memory', ...options })
const unfinished = (peer) => collect(peer.unfinished())

async function passEpochs(net, count) {
  for (let passed = 0; passed < count; passed++) await net.nextEpoch()
}

describe.each(['blob', 'chunks', 'archive'])('in the class %s', (className) => {
  const part = PART_BYTES[className]
  const bytes = seededBytes(part + 200_000, className)
  const options = { class: className, epochs: 20, name: 'big' }

  /** The source breaks once its first part is stored. */
  async function failToPut(peer, content) {
    const { source, onProgress } = breakingAfter(content, part)
    await expect(peer.put(source, { ...options, onProgress })).rejects.toThrow(/source broke/)
  }

  test('a broken put is listed, pays for three epochs, and costs only its quote when it is resumed', async () => {
    const net = await start()
    const [peer] = net.peers
    const before = creditsOf(peer)
    const { cost } = peer.quote(bytes.length, options)
    await failToPut(peer, bytes)
    expect(await unfinished(peer)).toMatchObject([
      { class: className, name: 'big', endEpoch: 3, running: false },
    ])
    expect(before - creditsOf(peer)).toBeLessThanOrEqual((3 / 20) * cost)

    const { id, endEpoch } = await peer.put(bytes, options)
    expect([before - creditsOf(peer), endEpoch, await unfinished(peer)]).toEqual([cost, 20, []])
    await passEpochs(net, 3)
    await net.settle()
    expect(digest(await peer.getBytes(id))).toBe(digest(bytes))
  })

  test('deleting one frees its space for nothing, and spares a file that shares a part', async () => {
    const net = await start()
    const [peer] = net.peers
    await failToPut(peer, bytes)
    const [{ id: broken }] = await unfinished(peer)
    const credits = creditsOf(peer)
    expect(piecesOn(net)).toBeGreaterThan(0)
    await peer.delete(broken)
    await net.settle()
    expect([piecesOn(net), creditsOf(peer), await unfinished(peer), await collect(peer.list())]).toEqual([
      0,
      credits,
      [],
      [],
    ])
    await expect(peer.delete(broken)).rejects.toMatchObject({ code: 'NOT_FOUND' })

    const longer = Buffer.concat([bytes.subarray(0, part), seededBytes(part + 200_000, 'more')])
    const { source, onProgress } = breakingAfter(longer, 2 * part)
    await expect(peer.put(source, { ...options, onProgress })).rejects.toThrow(/source broke/)
    const { id } = await peer.put(bytes, options)
    const pieces = piecesOn(net)
    await peer.delete((await unfinished(peer))[0].id)
    await net.settle()
    expect(piecesOn(net)).toBeLessThan(pieces)
    expect(digest(await peer.getBytes(id))).toBe(digest(bytes))
  })
})

test('a put fails if a part is deleted under it, and does not buy that part anew', async () => {
  const net = await start()
  const [peer] = net.peers
  const bytes = seededBytes(PART_BYTES.chunks + 200_000)
  const { id } = await peer.put(bytes, { class: 'chunks', epochs: 3 })
  const { source, onProgress, paused } = pausingAfter(bytes, PART_BYTES.chunks)
  const putting = peer.put(source, { class: 'chunks', onProgress }).catch((error) => error)
  await paused
  await peer.delete(id)
  await net.nextEpoch()
  expect(await putting).toMatchObject({ code: 'EXPIRED' })
})

test('a broken put is still listed by name after a restart', async () => {
  const net = await start()
  const dir = scratchFolder()
  const first = await joinAsClient(net, { dir })
  const { source, onProgress, paused } = pausingAfter(seededBytes(MiB), PART_BYTES.blob)
  const putting = first.put(source, { name: 'cut', onProgress }).catch((error) => error)
  await paused
  await first.stop()
  expect(await putting).toMatchObject({ code: 'ABORTED' })
  expect(await unfinished(await joinAsClient(net, { dir }))).toMatchObject([{ name: 'cut', running: false }])
})

test("what release 0.1.0 left is listed and deleted on the command line, and a log's history is not", async () => {
  const net = await start({ peers: 4 })
  const { running } = net.at(0)
  await stoppedAfterTest(startGateway(running, { port: 0 }))
  const log = await net.peers[0].logs.create({ schema: {} })
  await log.insert({ kept: true })
  await net.nextEpoch()
  const ownBlobs = () => collect(running.files.blobs.parts.all())
  await expect
    .poll(async () => (await ownBlobs()).some(({ endEpoch }) => endEpoch === 30), { timeout: 30_000 })
    .toBe(true)
  const history = (await ownBlobs()).map(({ key }) => key)

  // As that release does, it buys the whole lease at once and notes nothing.
  await new BlobWriter(running).write(seededBytes(5000), paymentUntil(30), running.tasks.signal)
  expect(await holdfastJson(net.dirOf(0), 'ls', '--unfinished')).toMatchObject([
    { id: 'unfinished-blob', stored: 5000, endEpoch: 30 },
  ])
  expect((await holdfast(['--dir', net.dirOf(0), 'delete', 'unfinished-blob'])).code).toBe(0)
  expect((await ownBlobs()).map(({ key }) => key)).toEqual(history)
})
