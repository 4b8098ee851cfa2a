import { expect, it } from 'vitest'
import { MiB } from '../../src/base/bytes.ts'
import { on } from '../../src/devnet/faults/fault.ts'
import { Phase } from '../../src/generated/ledger-state.ts'
import { vote } from '../../src/ledger/protocol.ts'
import { joinAsClient, startDevnet } from '../support/devnet.js'
import { expectReadable, heldOf, putFresh } from './support.js'

const PATIENTLY = { timeout: 240_000, interval: 250 }
const DEFAULT_RULES = { shards: 10, challengeMs: 120_000, workBits: 16 }
/** Of a file, in two of ten shards. */
const KEPT_SHARE = (2 * 11) / 28

it.each([
  ['behind dsl', { line: 'dsl' }],
  ['with a bandwidth cap', { line: {}, maxUpload: 100_000, maxDownload: 500_000 }],
])(
  'a member %s votes and passes its challenge while it heals, and fetches nothing twice',
  async (_, options) => {
    const net = await startDevnet({ peers: 4, ...DEFAULT_RULES })
    const [founder] = net.peers
    const early = await putFresh(founder, 10 * MiB)
    const slow = await joinAsClient(net, { role: 'storage', ...options })
    const { ledger, network } = slow.runtime
    const { down } = slow.emulatedLine
    const kept = () => slow.info().storage.bytes
    const received = () => network.traffic.of('sliver-recover').received
    const endEpoch = () => net.inhabitants.forEach(({ running }) => running.ledger.membership.hurry())
    await founder.transfer(slow.id, 1000)
    await slow.stake(1000)

    endEpoch()
    await expect.poll(() => ledger.committee.shardsOf(network.self).length, PATIENTLY).toBe(2)
    await expect.poll(received, PATIENTLY).toBeGreaterThan(MiB)
    // Without this member's two shards, no block is final unless the slow one votes for it.
    net.at(3).conduct.extra = { outgoing: [on(vote, async () => null)] }
    for (let time = 0; time < 3; time++) await founder.transfer(net.peers[1].id, 1)
    net.at(3).conduct.extra = {}
    expect(kept()).toBeLessThan(0.9 * KEPT_SHARE * early.size)
    await expect.poll(kept, PATIENTLY).toBeGreaterThan(KEPT_SHARE * early.size)
    expect(down.carried).toBeLessThan(1.15 * kept())

    await expect.poll(() => ledger.epoch.phase, PATIENTLY).toBe(Phase.OPEN)
    slow.emulatedLine.cut('reset')
    const missed = await putFresh(founder, 40 * MiB)
    const before = { kept: kept(), received: received() }
    slow.emulatedLine.restore()
    await expect.poll(received, PATIENTLY).toBeGreaterThan(before.received + MiB)

    const all = KEPT_SHARE * (early.size + missed.size)
    const keptWhenPassed = new Promise((resolve) =>
      ledger.updates.listen(() => {
        if (ledger.epoch.passed.includes(ledger.committee.indexOf(network.self))) resolve(kept())
        else if (ledger.epoch.number > 1) resolve(Infinity)
      }),
    )
    endEpoch()
    // Readers and writers use its line meanwhile.
    const [, late] = await Promise.all([expectReadable(net.peers[1], missed), putFresh(founder, MiB)])
    expect(await keptWhenPassed).toBeLessThan(all)
    await expect.poll(kept, PATIENTLY).toBeGreaterThan(all + KEPT_SHARE * late.size)
    expect(received() - before.received).toBeLessThan(1.15 * (kept() - before.kept))
    expect(ledger.epoch.number).toBe(2)
    for (const file of [early, missed]) expect(await heldOf(founder, file)).toBe(10)
  },
  600_000,
)
