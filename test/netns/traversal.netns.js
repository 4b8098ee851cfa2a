import { readFileSync, writeFileSync } from 'node:fs'
import { fileURLToPath } from 'node:url'
import { expect, it } from 'vitest'
import { digest, seededBytes } from '../support/data.js'
import { Internet, isConnected, LISTEN, PATIENTLY, reachabilityOf } from './internet.js'
import { canRun } from './machines.js'

const GATEWAY = fileURLToPath(new URL('upnp-gateway.js', import.meta.url))
const able = it.skipIf(!canRun())

able('two peers behind routers punch a hole, and their data then goes round the relay', async () => {
  const internet = await Internet.start()
  const at = (name) => internet.pathOf(name)
  const { founder } = await internet.found()
  const [near, far] = [await internet.addHome(), await internet.addHome()]
  near.router.sh(`nft add rule ip home passing ip saddr ${far.router.address} counter`)
  const volunteer = await near.machines[0].startPeer(at('volunteer'), '--join', founder.invite)
  await expect.poll(() => reachabilityOf(volunteer), PATIENTLY).toBe('relayed')
  const client = await far.machines[0].startPeer(at('client'), '--join', founder.invite, '--client')
  const put = (bytes) => {
    writeFileSync(at('input'), bytes)
    return client.run('put', at('input'), '--class', 'chunks')
  }

  await put('this makes it dial the volunteer')
  await expect.poll(() => isConnected(near.machines[0], far.router.address), PATIENTLY).toBe(true)
  const bytes = seededBytes(1_000_000)
  const { id } = await put(bytes)
  const [, passed] = /bytes (\d+)/.exec(near.router.sh('nft list chain ip home passing'))
  expect(Number(passed)).toBeGreaterThan(bytes.length)
  await volunteer.run('get', id, '-o', at('output'))
  expect(digest(readFileSync(at('output')))).toBe(digest(bytes))
  expect(await Promise.all([client.stop(), volunteer.stop()])).toEqual([0, 0])
})

able(
  'a peer behind a strict router dials back one that calls through a relay and can be dialled',
  async () => {
    const internet = await Internet.start()
    const at = (name) => internet.pathOf(name)
    const { founder } = await internet.found()
    const { router, machines } = await internet.addHome({ isStrict: true })
    const host = await internet.addHost()
    router.sh(`nft add rule ip home passing ip saddr ${host.address} counter`)
    const volunteer = await machines[0].startPeer(at('volunteer'), '--join', founder.invite)
    await expect.poll(() => reachabilityOf(volunteer), PATIENTLY).toBe('relayed')
    const client = await host.startPeer(at('client'), '--join', founder.invite, '--client', ...LISTEN)
    const put = (bytes) => {
      writeFileSync(at('input'), bytes)
      return client.run('put', at('input'), '--class', 'chunks')
    }

    await put('this makes it dial the volunteer')
    await expect.poll(() => isConnected(machines[0], `${host.address}:4001`), PATIENTLY).toBe(true)
    const bytes = seededBytes(1_000_000)
    await put(bytes)
    const [, passed] = /bytes (\d+)/.exec(router.sh('nft list chain ip home passing'))
    expect(Number(passed)).toBeGreaterThan(bytes.length)
    expect(await Promise.all([client.stop(), volunteer.stop()])).toEqual([0, 0])
  },
)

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
