import { createHash } from 'node:crypto'
import { setTimeout as sleep } from 'node:timers/promises'
import { expect, it } from 'vitest'
import { MiB } from '../../src/base/bytes.ts'
import { traversalOptions } from '../../src/net/traversal.ts'
import { seededBytes } from '../support/data.js'
import { startNetwork, startTuned } from './support.js'

const PATIENTLY = { timeout: 30_000 }

const streamOf = (network, step) =>
  network.node
    .getConnections()
    .flatMap(({ streams }) => streams)
    .find(({ protocol }) => protocol === `/libp2p/circuit/relay/0.2.0/${step}`)

it.each(['caller', 'callee'])(
  'a relay stops reading from the %s while the other end takes nothing',
  async (side) => {
    const [relay, caller, callee] = await Promise.all(
      [true, false, false].map(async (relay) =>
        startTuned({ libp2p: await traversalOptions({ relay }, true) }),
      ),
    )
    relay.dialer.isListed = () => true
    const circuit = relay.node.getMultiaddrs()[0].encapsulate('/p2p-circuit')
    await callee.node.services.insides.transportManager.listen([circuit])
    await caller.node.dial(circuit.encapsulate(`/p2p/${callee.node.peerId}`))
    await expect.poll(() => callee.node.getConnections(caller.node.peerId)).toHaveLength(1)
    const [sender, receiver, inward, outward] =
      side === 'caller' ? [caller, callee, 'hop', 'stop'] : [callee, caller, 'stop', 'hop']

    const bytes = seededBytes(1.5 * MiB)
    const digests = []
    await receiver.node.handle('/flood', async (stream) => {
      const hash = createHash('sha256')
      for await (const part of stream) hash.update(part.subarray())
      digests.push(hash.digest('hex'))
    })
    const [connection] = sender.node.getConnections(receiver.node.peerId)
    const streams = await Promise.all(Array.from({ length: 24 }, () => connection.newStream('/flood')))
    const [intake, outlet] = [streamOf(relay, inward), streamOf(receiver, outward)]
    let taken = 0
    intake.addEventListener('message', ({ data }) => (taken += data.byteLength))
    outlet.maxReadBufferLength = Infinity
    outlet.pause()
    for (const stream of streams) {
      stream.send(bytes)
      stream.close().catch(() => {})
    }
    for (let before = -1; taken > before; await sleep(400)) before = taken
    expect(taken + intake.readBufferLength - outlet.readBufferLength).toBeLessThan(6 * MiB)

    outlet.resume()
    const digest = createHash('sha256').update(bytes).digest('hex')
    await expect.poll(() => digests, PATIENTLY).toEqual(streams.map(() => digest))
  },
)

it('identify is tried again after it has failed', async () => {
  const other = await startNetwork()
  let asked = 0
  const { identify } = other.node.services
  await other.node.handle(
    '/ipfs/id/1.0.0',
    (stream, connection) =>
      ++asked === 1 ? stream.abort(new Error('Too slow')) : identify.handleProtocol(stream, connection),
    { force: true },
  )
  await startNetwork('tcp', other)
  await expect.poll(() => asked, PATIENTLY).toBe(2)
})
