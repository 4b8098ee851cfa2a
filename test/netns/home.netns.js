import { fileURLToPath } from 'node:url'
import { expect, it } from 'vitest'
import { Internet, LISTEN, PATIENTLY } from './internet.js'
import { canRun } from './machines.js'

const [BARE_PEERS, GATEWAY] = ['bare-peers.js', 'upnp-gateway.js'].map((name) =>
  fileURLToPath(new URL(name, import.meta.url)),
)
const able = it.skipIf(!canRun())

const startBare = async (machine, ...args) => JSON.parse(await machine.startScript(BARE_PEERS, ...args))
const addressOf = (host, { id }) => `/ip4/${host}/tcp/4001/p2p/${id}`
const findingOf = async (peer, name) => (await peer.run('doctor')).find(({ check }) => check === name)

able('peers with only LAN addresses find each other through the DHT', async () => {
  const { machines } = await (await Internet.start()).addHome({ machines: 3 })
  const hub = addressOf(machines[0].address, await startBare(machines[0], 1))
  const { id } = await startBare(machines[1], 1, hub)
  const { found } = await startBare(machines[2], 1, hub, id)
  expect(found).toEqual([expect.stringContaining(`/ip4/${machines[1].address}/tcp/4001`)])
})

able('a peer on both sides of a router gives LAN addresses only to the LAN', async () => {
  const internet = await Internet.start()
  const { router, machines } = await internet.addHome({ machines: 2 })
  router.sh('nft flush chain ip home own')
  const hub = await startBare(router, 1)
  const { id } = await startBare(machines[0], 1, addressOf('192.168.7.1', hub))
  const neighbour = await startBare(machines[1], 1, addressOf('192.168.7.1', hub), id)
  expect(neighbour.found).not.toEqual([])
  const stranger = await startBare(await internet.addHost(), 1, addressOf(router.address, hub), id)
  expect(stranger).toMatchObject({ connected: 1, found: [], heardOf: expect.not.arrayContaining([id]) })
})

able('the peers of a household can all dial one host at once', async () => {
  const internet = await Internet.start()
  const host = await internet.addHost()
  const { machines } = await internet.addHome()
  const address = addressOf(host.address, await startBare(host, 1))
  expect(await startBare(machines[0], 20, address)).toMatchObject({ connected: 20 })
})

able('doctor tells why UPnP has opened no port, and when it has', async () => {
  const internet = await Internet.start()
  const { founder } = await internet.found()
  const expectFinding = async (gatewayArgsOf, verdict, detail) => {
    const { router, machines } = await internet.addHome()
    if (gatewayArgsOf) await router.startScript(GATEWAY, ...gatewayArgsOf(router))
    const peer = await machines[0].startPeer(
      internet.pathOf(router.address),
      '--join',
      founder.invite,
      ...LISTEN,
      '--upnp',
    )
    await expect
      .poll(() => findingOf(peer, 'upnp'), PATIENTLY)
      .toMatchObject({ verdict, detail: expect.stringMatching(detail) })
    expect(await peer.stop()).toBe(0)
  }
  await expectFinding(undefined, 'warning', /no router has answered/)
  await expectFinding(() => ['100.64.0.9'], 'warning', /100\.64\.0\.9, is private/)
  await expectFinding(({ address }) => [address, 'refuse'], 'warning', /did not forward port 4001/)
  await expectFinding(({ address }) => [address], 'ok', /forwards TCP port 5001/)
  expect(await findingOf(founder, 'upnp')).toBeUndefined()
})

able('doctor tells why multicast DNS does not work, and when it does', async () => {
  const internet = await Internet.start()
  const { host, founder } = await internet.found()
  await founder.stop()
  const holder = "require('dgram').createSocket('udp4').bind(5353, () => console.log('ready'))"
  await host.startScript('-e', holder)
  const crowded = await host.startPeer(internet.pathOf('founder'), '--mdns')
  expect(await findingOf(crowded, 'mdns')).toMatchObject({
    verdict: 'warning',
    detail: expect.stringContaining('EADDRINUSE'),
  })

  const { machines } = await internet.addHome()
  const peer = await machines[0].startPeer(
    internet.pathOf('home'),
    '--join',
    crowded.invite,
    '--client',
    '--mdns',
  )
  expect(await findingOf(peer, 'mdns')).toMatchObject({ verdict: 'ok' })
  machines[0].sh(`nft 'add table ip wall
    add chain ip wall in { type filter hook input priority 0; }
    add rule ip wall in udp dport 5353 drop'`)
  expect(await findingOf(peer, 'mdns')).toMatchObject({
    verdict: 'warning',
    detail: expect.stringContaining('does not come back'),
  })
  expect(await Promise.all([peer.stop(), crowded.stop()])).toEqual([0, 0])
})
