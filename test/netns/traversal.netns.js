import { readFileSync, writeFileSync } from 'node:fs'
import { fileURLToPath } from 'node:url'
import { expect, it } from 'vitest'
import { digest, seededBytes } from '../support/data.js'
import { Internet, isConnected, LISTEN, PATIENTLY, reachabilityOf } from './internet.js'
import { canRun } from './machines.js'

const GATEWAY = fileURLToPath(new URL('upnp-gateway.js', import.meta.url))
const able = it.skipIf(!canRun())

/**
 * A client dials a volunteer through a relay; they must then connect directly, and move a file that way.
 * The `caller` is the client's machine, the `host` that its packets come from, and the `endpoint` to connect to.
 */
async function expectRelayBypassed(internet, { isStrict }, caller) {
  const at = (name) => internet.pathOf(name)
  const { founder } = await internet.found()
  const { router, machines } = await internet.addHome({ isStrict })
  router.sh(`nft add rule ip home passing ip saddr ${caller.host} counter`)
  const volunteer = await machines[0].startPeer(at('volunteer'), '--join', founder.invite)
  await expect.poll(() => reachabilityOf(volunteer), PATIENTLY).toBe('relayed')
  const client = await caller.machine.startPeer(at('client'), '--join', founder.invite, ...caller.flags)
  const put = (bytes) => {
    writeFileSync(at('input'), bytes)
    return client.run('put', at('input'), '--class', 'chunks')
  }

  await put('this makes it dial the volunteer')
  await expect.poll(() => isConnected(machines[0], caller.endpoint), PATIENTLY).toBe(true)
  const bytes = seededBytes(1_000_000)
  const { id } = await put(bytes)
  const [, passed] = /bytes (\d+)/.exec(router.sh('nft list chain ip home passing'))
  expect(Number(passed)).toBeGreaterThan(bytes.length)
  await volunteer.run('get', id, '-o', at('output'))
  expect(digest(readFileSync(at('output')))).toBe(digest(bytes))
  expect(await Promise.all([client.stop(), volunteer.stop()])).toEqual([0, 0])
}

able('two peers behind routers punch a hole, and their data then goes round the relay', async () => {
  const internet = await Internet.start()
  const { router, machines } = await internet.addHome()
  const caller = { machine: machines[0], host: router.address, endpoint: router.address, flags: ['--client'] }
  await expectRelayBypassed(internet, { isStrict: false }, caller)
})

able('a peer behind a strict router dials back a public one that calls through a relay', async () => {
  const internet = await Internet.start()
  const machine = await internet.addHost()
  const host = machine.address
  const caller = { machine, host, endpoint: `${host}:4001`, flags: ['--client', ...LISTEN] }
  await expectRelayBypassed(internet, { isStrict: true }, caller)
})

able('with --upnp a peer has its router forward a port, and the folder remembers the flag', async () => {
  const internet = await Internet.start()
  const { founder } = await internet.found()
  const { router, machines } = await internet.addHome({ isStrict: true })
  const start = (...flags) => machines[0].startPeer(internet.pathOf('volunteer'), ...flags)
  await (await start('--join', founder.invite, ...LISTEN, '--upnp')).stop()

  await router.startScript(GATEWAY, router.address)
  const volunteer = await start()
  await expect
    .poll(() => volunteer.run('status'), PATIENTLY)
    .toMatchObject({
      reachability: 'direct',
      addresses: expect.arrayContaining([`/ip4/${router.address}/tcp/5001/p2p/${volunteer.id}`]),
    })
  expect(await volunteer.stop()).toBe(0)
})

able(
  'with --mdns the peers of a home find each other, and do not take that for being reachable',
  async () => {
    const internet = await Internet.start()
    const { host, founder } = await internet.found()
    const { machines } = await internet.addHome({ machines: 3, isStrict: true })
    const startAll = (...flags) =>
      Promise.all(machines.map((machine) => machine.startPeer(internet.pathOf(machine.address), ...flags)))
    for (const peer of await startAll('--join', founder.invite)) await peer.stop()
    await founder.stop()

    // Nothing else can tell them each other's new port.
    const peers = await startAll('--mdns', ...LISTEN)
    const [first, ...others] = machines
    await expect.poll(() => others.every(({ address }) => isConnected(first, address)), PATIENTLY).toBe(true)

    await host.startPeer(internet.pathOf('founder'))
    await expect.poll(() => reachabilityOf(peers[0]), PATIENTLY).toBe('relayed')
    expect(await Promise.all(peers.map((peer) => peer.stop()))).toEqual([0, 0, 0])
  },
)
