import { setTimeout as sleep } from 'node:timers/promises'
import { expect, it } from 'vitest'
import { answerDialBacks, dialBack } from '../../src/net/dial-back.ts'
import { traversalOptions } from '../../src/net/traversal.ts'
import { proxyTo } from './proxy.js'
import { startNetwork, startTuned } from './support.js'

/** Longer than any of libp2p's own timers for these steps. */
const STALL_MS = 12_000
const LONG = { timeout: 90_000 }

it('a handshake, a new stream, a ping and a reservation each outlast a stall', LONG, async () => {
  const [far, near] = await Promise.all(
    [0, 1].map(async () => startTuned({ libp2p: await traversalOptions({}, true) })),
  )
  far.dialer.isListed = () => true
  await far.node.handle('/late', (stream) => stream.close())
  const proxy = await proxyTo(far)
  proxy.gate = sleep(STALL_MS)
  const connection = await near.node.dial(proxy.address)

  proxy.gate = sleep(STALL_MS)
  await Promise.all([
    connection.newStream('/late'),
    near.node.services.identify
      .identify(connection)
      .catch(() => near.node.services.identify.identify(connection)),
    near.node.services.ping.ping(far.node.peerId),
    near.node.services.insides.transportManager.listen([proxy.address.encapsulate('/p2p-circuit')]),
  ])
  expect(near.reach.relays).toEqual([far.node.peerId.toString()])
})

it('a witness waits for an open port behind a long round trip', LONG, async () => {
  const [witness, asker] = await Promise.all([startNetwork(), startNetwork()])
  await witness.serve(dialBack, answerDialBacks(witness.node))
  const [outwards, inwards] = await Promise.all([witness, asker].map((end) => proxyTo(end, { rttMs: 1500 })))
  await asker.node.dial(outwards.address)
  const ports = [`/tcp/${inwards.port}`]
  expect(await asker.call(witness.self, dialBack, { ports })).toMatchObject({ reached: ports })
})
