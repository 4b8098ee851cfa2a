import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { existsSync, readdirSync, rmSync, statSync } from 'node:fs'
import { createServer } from 'node:net'
import { join } from 'node:path'
import { multiaddr } from '@multiformats/multiaddr'
import { expect, it, onTestFinished } from 'vitest'
import { KiB, MiB } from '../../src/base/bytes.ts'
import { range } from '../../src/base/lists.ts'
import { didOf } from '../../src/crypto/did.ts'
import { createPeer } from '../../src/index.ts'
import { parsePeerId } from '../../src/net/peer-ids.ts'
import { formatInvite, parseInvite } from '../../src/peer/invite.ts'
import { scratchFolder, stoppedAfterTest } from '../support/cleanup.js'
import { holdfast, holdfastDaemon, holdfastJson, MAIN } from '../support/cli.js'
import { digest, seededBytes } from '../support/data.js'
import { joinAsClient, startDevnet } from '../support/devnet.js'

const PATIENTLY = { timeout: 60_000 }

it('a peer finds its network again after its only contact has gone, and remembers its limits', async () => {
  const net = await startDevnet({ peers: 2, committee: 1 })
  const dir = scratchFolder()
  const { networkId } = parseInvite(net.invite)
  const invite = formatInvite({ networkId, addresses: net.peers[1].libp2p.getMultiaddrs() })
  await (await createPeer({ dir, join: invite, role: 'storage', capacity: 5 * MiB, maxUpload: MiB })).stop()
  await net.stopPeer(1)
  const { id } = await net.peers[0].put('written meanwhile')

  const again = await stoppedAfterTest(createPeer({ dir }))
  expect(await again.getBytes(id)).toHaveLength(17)
  expect(again.info()).toMatchObject({ reachability: 'local', storage: { capacity: 5 * MiB } })
  await again.stop()
  rmSync(join(dir, 'identity.key'))
  const index = readdirSync(join(dir, 'index'))
  await expect(createPeer({ dir })).rejects.toThrow(/has lost its identity.key/)
  expect(readdirSync(join(dir, 'index'))).toEqual(index)
  await expect(createPeer({ dir: join(dir, 'unmounted') })).rejects.toThrow(/unmounted does not exist/)
  expect(existsSync(join(dir, 'unmounted'))).toBe(false)
})

it('SIGTERM ends a start that waits for its network, and a client stays a client', async () => {
  const net = await startDevnet({ peers: 1 })
  const dir = scratchFolder()
  const mute = createServer((socket) => socket.on('error', () => undefined)).listen(0, '127.0.0.1')
  onTestFinished(() => void mute.close())
  await once(mute, 'listening')
  const address = multiaddr(`/ip4/127.0.0.1/tcp/${mute.address().port}/p2p/${net.peers[0].id}`)
  const invite = formatInvite({ ...parseInvite(net.invite), addresses: [address] })
  const waiting = spawn(process.execPath, [MAIN, '--dir', dir, 'start', '--join', invite])
  await once(mute, 'connection')
  waiting.kill()
  expect(await once(waiting, 'exit')).toEqual([0, null])

  await (await createPeer({ dir, join: net.invite, role: 'client' })).stop()
  await holdfastDaemon(dir, 'start')
  expect(await holdfastJson(dir, 'status')).toMatchObject({ role: 'client' })
})

it('a member leaves across a restart, says what it waits for, and nothing is lost', async () => {
  const net = await startDevnet({ peers: 6, committee: 5, transport: 'memory' })
  const files = ['blob', 'chunks', 'archive'].map((kind) => ({ kind, bytes: seededBytes(100 * KiB, kind) }))
  for (const file of files) Object.assign(file, await net.peers[0].put(file.bytes, { class: file.kind }))
  const bucket = await net.peers[0].kv.create()
  await bucket.put('key', 'value')
  await net.addPeer()
  await net.settle()
  const status = () => net.peers[4].info().handover

  await net.at(4).running.handover.leave()
  expect(status()).toMatchObject({
    state: 'leaving',
    waitingFor: expect.arrayContaining([expect.stringMatching(/epoch 0 to end/)]),
  })
  expect(status().remaining).toBeGreaterThan(0)
  await net.stopPeer(4)
  await net.startPeer(4)
  expect(status().state).toBe('leaving')
  await net.nextEpoch()
  await net.settle()
  await expect.poll(status, PATIENTLY).toEqual({ state: 'left', remaining: 0, waitingFor: [] })
  expect(net.peers[4].info().credits.stake).toBe(0)

  await net.stopPeer(4)
  const reader = await joinAsClient(net)
  for (const { id, bytes } of files) {
    expect(digest(await reader.getBytes(id))).toBe(digest(bytes))
    const { held, wanted } = (await reader.status(id)).pieces
    expect(held).toBeGreaterThanOrEqual(wanted)
  }
  expect(await bucket.get('key')).toHaveLength(5)

  await net.startPeer(4)
  await net.at(4).running.handover.stay()
  expect([status().state, net.at(4).running.ledger.membership.isRegistered]).toEqual(['staying', true])
})

it('a member that has lied is throttled but not banned, so the chain goes on with its vote', async () => {
  const net = await startDevnet({ peers: 4, shards: 4, transport: 'memory' })
  const { reputation } = net.at(0).running.network
  range(100).forEach(() => reputation.report(net.at(1).key, 'false-data'))
  await net.stopPeer(2)
  await net.peers[0].transfer(net.peers[3].id, 1)
  expect(net.peers[0].info().sanctions).toEqual([{ id: net.peers[1].id, offence: 'false-data' }])
})

it('the commands of a volunteer: identity, start, doctor, metrics, capacity, leave', async () => {
  const net = await startDevnet({ peers: 1 })
  const [dir, work] = [scratchFolder(), scratchFolder()]
  const [moved, backup] = [join(work, 'moved'), join(work, 'backup.key')]
  const peer = await holdfastDaemon(
    dir,
    'start',
    '--join',
    net.invite,
    '--capacity',
    '1GB',
    '--max-upload',
    '5MB/s',
  )
  await net.peers[0].put(seededBytes(20 * KiB), { class: 'chunks' })

  await holdfastJson(dir, 'identity', 'export', '-o', backup)
  expect([backup, join(dir, 'identity.key')].map((path) => statSync(path).mode & 0o777)).toEqual([
    0o600, 0o600,
  ])
  expect(await holdfastJson(moved, 'identity', 'import', backup)).toEqual({ id: peer.id })
  const overwriting = await holdfast(['--dir', net.dirOf(0), 'identity', 'import', backup])
  expect(overwriting).toMatchObject({ code: 1, stderr: expect.stringMatching(/another identity/) })

  const findings = await holdfastJson(dir, 'doctor')
  expect(findings).toContainEqual({ check: 'registration', verdict: 'ok', detail: 'registered for epoch 0' })
  expect(await holdfast(['--dir', work, 'doctor'])).toMatchObject({
    code: 1,
    stdout: expect.stringMatching(/no peer's data/),
  })

  expect(await holdfastJson(dir, 'capacity', '2GB')).toMatchObject({ state: 'staying' })
  const metrics = await (await fetch(`${peer.api}/metrics`)).text()
  expect(metrics).toMatch(/^holdfast_capacity_bytes 2000000000$/m)
  expect(metrics).toMatch(/^holdfast_stored_pieces\{service="chunks"\} [1-9]/m)
  expect(metrics).toMatch(/^# TYPE holdfast_traffic_bytes_total counter$/m)

  expect(await holdfastJson(dir, 'leave')).toEqual({ state: 'left', remaining: 0, waitingFor: [] })
  expect(await holdfastJson(dir, 'leave', '--cancel')).toMatchObject({
    state: 'returning',
    waitingFor: [expect.stringMatching(/epoch 0 to end/)],
  })
  await net.nextEpoch()
  await expect
    .poll(() => holdfastJson(dir, 'doctor'), PATIENTLY)
    .toContainEqual({ check: 'registration', verdict: 'ok', detail: 'registered for epoch 1' })
  expect(await peer.stop()).toBe(0)
})

it('status gives the DID, and warns a newcomer until it has its deposit', async () => {
  const net = await startDevnet({ peers: 1, deposit: 50 })
  const dir = scratchFolder()
  const { id } = await holdfastDaemon(dir, 'start', '--join', net.invite)
  const { stdout } = await holdfast(['--dir', dir, 'status'])
  expect(stdout).toContain(didOf(parsePeerId(id)))
  expect(stdout).toMatch(/Warning +This peer is given no data until it has 50 credits/)

  await net.peers[0].transfer(id, 50)
  const status = () => holdfastJson(dir, 'status')
  await expect.poll(async () => (await status()).credits.deposit, PATIENTLY).toBe(50)
  expect((await status()).warnings.join()).not.toContain('deposit')
})
