import { readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { expect, it } from 'vitest'
import { scratchFolder } from '../support/cleanup.js'
import { digest, seededBytes } from '../support/data.js'
import { canRun, Machine } from './machines.js'

const PATIENTLY = { timeout: 60_000, interval: 1000 }
const LISTEN = ['--listen', '/ip4/0.0.0.0/tcp/4001']
const ROUTER = '198.51.100.3'

/** Two machines on an "internet", and a third behind a router that masquerades and lets nothing in. */
async function buildNetwork() {
  const internet = await Machine.start()
  const [first, second, router, home] = await Promise.all([1, 2, 3, 4].map(() => Machine.start(internet)))
  for (const [at, machine] of [first, second, router].entries())
    internet.attach(machine, 'wan', `198.51.100.${at + 1}/24`)
  router.attach(home, 'lan', '192.168.7.2/24')
  router.sh(`ip addr add 192.168.7.1/24 dev br0
    echo 1 > /proc/sys/net/ipv4/ip_forward
    nft 'add table ip home
      add chain ip home outwards { type nat hook postrouting priority 100; }
      add chain ip home forwarded { type nat hook prerouting priority -100; }
      add chain ip home own { type filter hook input priority 0; }
      add rule ip home outwards oifname wan masquerade random
      add rule ip home own iifname wan meta l4proto { tcp, udp } drop'`)
  home.sh('ip route add default via 192.168.7.1')
  return { first, second, router, home }
}

const reachabilityOf = async (peer) => (await peer.run('status')).reachability
const findingOf = async (peer) => (await peer.run('doctor')).find(({ check }) => check === 'reachability')

it.skipIf(!canRun())(
  'a peer behind NAT joins, stores, is read from, and knows how it is reached',
  async () => {
    const { first, second, router, home } = await buildNetwork()
    const work = scratchFolder()
    const at = (name) => join(work, name)
    await first.holdfast(at('founder'), 'init', ...LISTEN, '--shards', '4')
    let founder = await first.startPeer(at('founder'), '--no-relay')
    const volunteer = await home.startPeer(at('volunteer'), '--join', founder.invite, ...LISTEN)

    await expect.poll(() => reachabilityOf(volunteer), PATIENTLY).toBe('unreachable')
    expect(await findingOf(volunteer)).toMatchObject({
      verdict: 'problem',
      detail: expect.stringMatching(/forward.*4001/),
    })
    expect(await findingOf(founder)).toMatchObject({ verdict: 'ok' })

    await founder.stop()
    founder = await first.startPeer(at('founder'))
    await expect.poll(() => reachabilityOf(volunteer), PATIENTLY).toBe('relayed')
    expect(await findingOf(volunteer)).toMatchObject({ verdict: 'warning' })

    const bytes = seededBytes(300_000)
    writeFileSync(at('input'), bytes)
    const client = await second.startPeer(at('client'), '--join', founder.invite, '--client')
    const { id } = await client.run('put', at('input'), '--class', 'chunks')
    await expect
      .poll(async () => (await volunteer.run('status')).storage.bytes, PATIENTLY)
      .toBeGreaterThan(bytes.length)
    // Once the founder has handed its copy over, the only one is behind the router.
    await founder.run('leave', '--no-wait')
    await expect
      .poll(async () => (await founder.run('scrub'), await founder.run('status')).storage.bytes, PATIENTLY)
      .toBe(0)
    await client.run('get', id, '-o', at('output'))
    expect(digest(readFileSync(at('output')))).toBe(digest(bytes))

    router.sh('nft add rule ip home forwarded iifname wan tcp dport 4001 dnat to 192.168.7.2')
    expect(await findingOf(volunteer)).toMatchObject({ verdict: 'ok' })
    expect(await volunteer.run('status')).toMatchObject({
      reachability: 'direct',
      addresses: expect.arrayContaining([`/ip4/${ROUTER}/tcp/4001/p2p/${volunteer.id}`]),
    })
    expect(await volunteer.stop()).toBe(0)
  },
)
