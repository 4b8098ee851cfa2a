import { readFileSync, writeFileSync } from 'node:fs'
import { expect, it } from 'vitest'
import { digest, seededBytes } from '../support/data.js'
import { Internet, LISTEN, PATIENTLY, reachabilityOf } from './internet.js'
import { canRun } from './machines.js'

const findingOf = async (peer) => (await peer.run('doctor')).find(({ check }) => check === 'reachability')

it.skipIf(!canRun())(
  'a peer behind NAT joins, stores, is read from, and knows how it is reached',
  async () => {
    const internet = await Internet.start()
    const at = (name) => internet.pathOf(name)
    const { host: first, founder: unwilling } = await internet.found('--no-relay')
    const second = await internet.addHost()
    const {
      router,
      machines: [home],
    } = await internet.addHome({ isStrict: true })
    const volunteer = await home.startPeer(at('volunteer'), '--join', unwilling.invite, ...LISTEN)

    await expect.poll(() => reachabilityOf(volunteer), PATIENTLY).toBe('unreachable')
    expect(await findingOf(volunteer)).toMatchObject({
      verdict: 'problem',
      detail: expect.stringMatching(/forward.*4001/),
    })
    expect(await findingOf(unwilling)).toMatchObject({ verdict: 'ok' })

    await unwilling.stop()
    const founder = await first.startPeer(at('founder'), '--relay')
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
      addresses: expect.arrayContaining([`/ip4/${router.address}/tcp/4001/p2p/${volunteer.id}`]),
    })
    expect(await volunteer.stop()).toBe(0)
  },
)
