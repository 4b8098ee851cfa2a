import { describe, expect, test, vi } from 'vitest'
import { KiB, MiB, NO_BYTES } from '../../src/base/bytes.ts'
import { sleep } from '../../src/base/signals.ts'
import { on } from '../../src/devnet/faults/fault.ts'
import { forwardUpload, sendPart } from '../../src/upload/protocol.ts'
import { CLASSES, freshBytes, joinWriter, sharedDevnet, spoilFirstRelay } from './support.js'

vi.setConfig({ testTimeout: 300_000, hookTimeout: 120_000 })
const shared = sharedDevnet()
const silentAt = (method) => on(method, (_request, _next, { signal }) => sleep(Infinity, signal))

test.each([
  ['takes no part', silentAt(sendPart)],
  [
    'takes its parts slowly',
    on(sendPart, (part, next, { signal }) => sleep(12_000, signal).then(() => next(part))),
  ],
  ['falls silent once it has all', silentAt(forwardUpload)],
  ['says "not yet" for ever', on(forwardUpload, async () => ({ done: false, report: NO_BYTES }))],
])('a relay that %s is replaced, and the put is paid once', async (_, fault) => {
  const { net } = shared
  const [direct, writer] = [
    await joinWriter(net, { upload: 'direct' }),
    await joinWriter(net, { upload: 'relay' }),
  ]
  await direct.store(MiB)
  const picked = spoilFirstRelay(net, fault)
  await writer.store(MiB)
  expect(picked.size).toBe(2)
  expect(writer.spent()).toBe(direct.spent())
})

test.each(['stall', 'reset', 'move'])('after a %s the put goes on from where it was', async (outage) => {
  const writer = await joinWriter(shared.net, { upload: 'relay', line: { rttMs: 50, upload: 500_000 } })
  const { emulatedLine } = writer.peer
  const size = 3 * MiB
  let restored
  const onProgress = ({ done }) => {
    if (done < size / 2 || restored) return
    emulatedLine.cut(outage)
    restored = sleep(20_000).then(() => emulatedLine.restore())
  }
  await writer.store(size, { onProgress })
  await restored
  expect(emulatedLine.up.carried / size).toBeLessThan(1.35)
})

describe.each(CLASSES)('%s on the slowest line', (className) => {
  test('a direct put reaches every holder', async () => {
    const { peer } = await joinWriter(shared.net, { upload: 'direct', line: { rttMs: 600, upload: 100_000 } })
    const { id } = await peer.put(freshBytes(1500 * KiB), { class: className })
    await vi.waitFor(
      async () => {
        const { pieces } = await shared.net.peers[1].status(id)
        expect(pieces.held).toBe(pieces.wanted)
      },
      { timeout: 60_000, interval: 1000 },
    )
  })
})
