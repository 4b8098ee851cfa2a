import { execFile } from 'node:child_process'
import { readdirSync } from 'node:fs'
import { join } from 'node:path'
import { promisify } from 'node:util'
import { expect, it } from 'vitest'
import { createPeer, foundNetwork } from '../../src/index.ts'
import { formatInvite, parseInvite } from '../../src/peer/invite.ts'
import { scratchFolder, stoppedAfterTest } from '../support/cleanup.js'
import { joinAsClient, startDevnet } from '../support/devnet.js'

it('a founder runs alone, and a volunteer joins, stakes and comes back on the same port', async () => {
  const [home, volunteers] = [scratchFolder(), scratchFolder()]
  await foundNetwork({ dir: home, workBits: 8 })
  await expect(foundNetwork({ dir: home })).rejects.toMatchObject({ code: 'INVALID_DIR' })
  const founder = await stoppedAfterTest(createPeer({ dir: home }))
  const { id } = await founder.put('stored by one peer')
  expect(founder.info().warnings).toEqual([expect.stringMatching(/holds 10 of 10 shards/)])

  const volunteer = await stoppedAfterTest(
    createPeer({ dir: volunteers, role: 'storage', join: `\ufeff"${founder.invite}"\r\n` }),
  )
  await expect(volunteer.stake(500)).rejects.toMatchObject({ code: 'NO_CREDIT' })
  await founder.transfer(volunteer.id, 500)
  await volunteer.stake(500)
  const { addresses } = volunteer.info()
  await volunteer.stop()
  await expect(volunteer.getBytes(id)).rejects.toMatchObject({ code: 'ABORTED' })

  const again = await stoppedAfterTest(createPeer({ dir: volunteers }))
  expect(again.info()).toMatchObject({
    id: volunteer.id,
    role: 'storage',
    addresses,
    credits: { stake: 500 },
  })
  expect(again.did).toMatch(/^did:key:z6Mk/)
  expect(await again.getBytes(id)).toHaveLength(18)
})

it('bad input gets a coded error that names the cause', async () => {
  const [net, other] = [await startDevnet({ peers: 1 }), await startDevnet({ peers: 1 })]
  const peer = await joinAsClient(net)
  const invite = parseInvite(net.invite)
  const [unused, joined] = [scratchFolder(), scratchFolder()]
  await (await createPeer({ dir: joined, join: other.invite })).stop()
  await other.stop()
  const unanswered = formatInvite({
    ...invite,
    addresses: invite.addresses.map((address) =>
      address.decapsulateCode(421).encapsulate(`/p2p/${other.peers[0].id}`),
    ),
  })

  for (const [attempt, code, message] of [
    [() => peer.getBytes('A'.repeat(43)), 'NOT_FOUND', /check the id/],
    [() => peer.getBytes('nonsense'), 'INVALID_ID', /not an id/],
    [() => peer.put(42), 'INVALID_INPUT', /Uint8Array/],
    [() => peer.put('text', { epochs: 0 }), 'INVALID_INPUT', /epochs/],
    [() => peer.put('text', { epoch: 3 }), 'INVALID_INPUT', /epoch/],
    [() => peer.put('text', { signal: AbortSignal.abort() }), 'ABORTED', /cancelled/],
    [() => peer.transfer('nobody', 1), 'INVALID_ID', /peer id/],
    [() => peer.stake(1.5), 'INVALID_INPUT', /amount/],
    [() => createPeer({ dir: unused }), 'INVALID_INPUT', /no network/],
    [() => createPeer({ dir: unused, join: 'hello' }), 'INVALID_INPUT', /not an invite/],
    [() => createPeer({ dir: unused, join: net.invite.slice(0, -3) }), 'INVALID_INPUT', /cut short/],
    [
      () => createPeer({ join: formatInvite({ ...invite, networkId: new Uint8Array(32) }) }),
      'INVALID_INPUT',
      /another network/,
    ],
    [() => createPeer({ join: unanswered }), 'UNAVAILABLE', /No peer answers/],
    [() => createPeer({ dir: joined, join: net.invite }), 'INVALID_DIR', /another network/],
    [() => createPeer({ dir: net.dirOf(0) }), 'DIR_IN_USE', /in use/],
    [() => createPeer({ join: net.invite, listen: 'localhost:80' }), 'INVALID_INPUT', /not an address/],
    [
      () => createPeer({ join: net.invite, listen: String(invite.addresses[0].decapsulateCode(421)) }),
      'UNAVAILABLE',
      /Cannot listen/,
    ],
    [() => peer.getPath('A'.repeat(43), join(unused, 'out')), 'NOT_FOUND', /check the id/],
  ]) {
    await expect(attempt(), String(attempt)).rejects.toMatchObject({
      name: 'HoldfastError',
      code,
      message: expect.stringMatching(message),
    })
  }
  expect(readdirSync(unused)).toEqual([])
})

it.each(['tcp', 'quic'])(
  'after stop() in the middle of transfers over %s, the process exits by itself',
  async (transport) => {
    const script = `
    import { createHook } from 'node:async_hooks'
    import { randomBytes } from 'node:crypto'
    import { createPeer } from 'holdfast'
    import { createDevnet } from 'holdfast/devnet'
    const timers = []
    createHook({ init: (id, type, trigger, timer) => type === 'Timeout' && timers.push(timer) }).enable()
    const net = await createDevnet({ peers: 4, transport: '${transport}' })
    const peer = await createPeer({ join: net.invite })
    const { id } = await peer.put(randomBytes(8e6))
    async function* endless() { for (;;) yield randomBytes(1e6) }
    const reading = peer.get(id)[Symbol.asyncIterator]()
    await reading.next()
    await peer.put(endless(), { onProgress: () => void Promise.all([peer.stop(), net.stop()]) }).catch((error) => console.log(error.code))
    await Promise.all([peer.stop(), net.stop()])
    await new Promise(setImmediate)
    // libp2p leaves a last heartbeat and a debounce behind, of a second each.
    const longTimers = timers.filter((timer) => timer.hasRef() && !timer._destroyed && timer._idleTimeout > 2000)
    console.log([...longTimers, ...process.getActiveResourcesInfo().filter((kind) => /TCP|UDP/.test(kind))])
  `
    const { stdout, stderr } = await promisify(execFile)(
      process.execPath,
      ['--input-type=module', '-e', script],
      { timeout: 100_000 },
    )
    expect({ stdout, stderr }).toEqual({ stdout: 'ABORTED\n[]\n', stderr: '' })
  },
)
