import { once } from 'node:events'
import { connect, createServer } from 'node:net'
import { setTimeout as sleep } from 'node:timers/promises'
import { multiaddr } from '@multiformats/multiaddr'
import { onTestFinished } from 'vitest'

/** A port that leads to `network`'s with a round trip of `rttMs`. Nothing passes before `gate` resolves. */
export async function proxyTo(network, { rttMs = 0 } = {}) {
  const target = Number(network.node.getMultiaddrs()[0].getComponents()[1].value)
  const sockets = new Set()
  const pass = (from, to) => {
    let passed = Promise.resolve()
    const later = (step) => (passed = Promise.all([passed, sleep(rttMs / 2), proxy.gate]).then(step))
    sockets.add(from)
    from.on('data', (bytes) => later(() => to.write(bytes))).on('error', () => {})
    from.on('close', () => later(() => to.destroy()))
  }
  const server = createServer({ noDelay: true }, (near) => {
    const far = connect({ host: '127.0.0.1', port: target, noDelay: true })
    pass(near, far)
    pass(far, near)
  }).listen(0, '127.0.0.1')
  await once(server, 'listening')
  onTestFinished(() => {
    server.close()
    for (const socket of sockets) socket.destroy()
  })
  const { port } = server.address()
  const proxy = { port, address: multiaddr(`/ip4/127.0.0.1/tcp/${port}/p2p/${network.node.peerId}`) }
  return proxy
}
