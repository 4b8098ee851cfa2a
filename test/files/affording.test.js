import { join } from 'node:path'
import { Readable } from 'node:stream'
import { describe, expect, test } from 'vitest'
import { startGateway } from '../../src/gateway/gateway.ts'
import { authorized, call, putForm } from '../gateway/support.js'
import { scratchFolder, stoppedAfterTest } from '../support/cleanup.js'
import { holdfast } from '../support/cli.js'
import { seededBytes } from '../support/data.js'
import { joinAsClient, startDevnet } from '../support/devnet.js'
import { creditsOf, PART_BYTES, pausingAfter, stoppingAt, writeTree } from './support.js'

const startPoorDevnet = () => startDevnet({ peers: 4, shards: 4, transport: 'memory', starterAllowance: 0 })
const NO_CREDIT = { code: 'NO_CREDIT' }

describe.each([
  ['blob', 3_000_000],
  ['chunks', 20_000_000],
  ['archive', 20_000_000],
])('in the class %s', (className, size) => {
  test('a put that cannot be paid spends nothing; one that can resumes, and repeats for free', async () => {
    const net = await startPoorDevnet()
    const client = await joinAsClient(net)
    const bytes = seededBytes(size, className)
    const options = { class: className, epochs: 3 }
    const { cost } = client.quote(size, options)
    const balance = () => client.info().credits.balance

    await net.peers[0].transfer(client.id, cost - 1)
    await expect(client.put(bytes, options)).rejects.toMatchObject(NO_CREDIT)
    expect(balance()).toBe(cost - 1)

    await net.peers[0].transfer(client.id, 1)
    await expect(client.put(bytes, { ...options, ...stoppingAt(0) })).rejects.toMatchObject({
      code: 'ABORTED',
    })
    expect(balance()).toBeLessThan(cost)
    const { id } = await client.put(bytes, options)
    expect(await client.put(bytes, options)).toMatchObject({ id })
  })
})

test('what its other files have cost does not let a put begin that cannot be paid', async () => {
  const net = await startPoorDevnet()
  const client = await joinAsClient(net)
  const size = 3 * PART_BYTES.blob
  await net.peers[0].transfer(client.id, 2 * client.quote(size).cost - 1)
  await client.put(seededBytes(size, 'first'))
  const left = creditsOf(client)
  await expect(client.put(seededBytes(size, 'second'))).rejects.toMatchObject(NO_CREDIT)
  expect(creditsOf(client)).toBe(left)
})

test('no other put can spend what a running one will need', async () => {
  const net = await startPoorDevnet()
  const [peer, other] = net.peers
  const bytes = seededBytes(3 * PART_BYTES.blob)
  await peer.transfer(other.id, creditsOf(peer) - peer.quote(bytes.length).cost)
  const { source, onProgress, paused, resume } = pausingAfter(bytes, PART_BYTES.blob)
  const putting = net.at(0).running.files.put(source, { onProgress }, bytes.length)
  await paused
  const left = creditsOf(peer)
  for (const rival of ['rival', Readable.from(['rival'])])
    await expect(peer.put(rival)).rejects.toMatchObject({
      ...NO_CREDIT,
      message: expect.stringMatching(/running puts/),
    })
  expect(creditsOf(peer)).toBe(left)
  resume()
  expect(await putting).toMatchObject({ endEpoch: 30 })
})

test('a file that repeats itself, and so cost less than its quote, can be put again', async () => {
  const net = await startPoorDevnet()
  const client = await joinAsClient(net)
  const zeros = new Uint8Array(10_000_000)
  await net.peers[0].transfer(client.id, client.quote(zeros.length).cost / 2)
  const { id } = await client.put(Readable.from([zeros]))
  expect(await client.put(zeros)).toMatchObject({ id })
})

test('uploads and commands that cannot be paid spend nothing', async () => {
  const net = await startPoorDevnet()
  const [peer, other] = net.peers
  const gateway = await stoppedAfterTest(startGateway(net.at(0).running, { port: 0 }))
  const body = seededBytes(10_000_000)
  const left = peer.quote(body.length, { epochs: 2 }).cost / 2
  await peer.transfer(other.id, peer.info().credits.balance - left)

  for (const route of ['files', 'blobs']) {
    const request = { method: 'PUT', headers: authorized(gateway), body }
    expect((await call(gateway, `/v1/${route}?epochs=2`, request)).status).toBe(402)
  }
  expect((await putForm(gateway, '/v1/quilts?epochs=2', [['a', new Blob([body])]])).status).toBe(402)
  const path = join(writeTree(scratchFolder(), { body }), 'body')
  const { stderr } = await holdfast(['--dir', net.dirOf(0), 'put', path, '--epochs', '2'])
  expect(stderr).toMatch(/NO_CREDIT/)
  expect(peer.info().credits.balance).toBe(left)
})
