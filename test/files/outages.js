import { expect, vi } from 'vitest'
import { digest, seededBytes } from '../support/data.js'
import { createPeerBehind } from '../support/line.js'

export const OUTAGES = ['stall', 'reset', 'move']
export const LINE = { rttMs: 20, download: 6_000_000, upload: 12_000_000 }
const CUT_AT_SHARE = 2 / 3

export const until = (condition) => vi.waitUntil(condition, { timeout: 60_000, interval: 5 })

/**
 * Puts or gets a file from behind a line, and checks its bytes. Resolves to what the line carried, and the
 * reports of progress. `meanwhile` is given those as they grow, and the line.
 */
export async function transferBehindLine(net, { verb, size, name, ...options }, meanwhile) {
  const [bytes, [inside]] = [
    seededBytes(size, `${verb} ${options.class} ${options.upload} ${name}`),
    net.peers,
  ]
  const stored = verb === 'get' ? await inside.put(bytes, options) : undefined
  const client = await createPeerBehind(LINE, { join: net.invite })
  try {
    const line = client.emulatedLine
    const way = verb === 'put' ? line.up : line.down
    const [before, reports] = [way.carried, []]
    const carried = () => way.carried - before
    const onProgress = (progress) => reports.push(progress)
    const [result] = await Promise.all([
      stored ? client.getBytes(stored.id, { onProgress }) : client.put(bytes, { ...options, onProgress }),
      meanwhile?.({ line, carried, reports }),
    ])
    const outcome = { carried: carried(), reports }
    expect(client.runtime.network.line.isHeld).toBe(false)
    expect(digest(stored ? result : await inside.getBytes(result.id))).toBe(digest(bytes))
    return outcome
  } finally {
    await client.stop()
  }
}

/** `usual` is what the line carries for such a file with no outage. */
export async function expectToGoOn(net, file, outage, usual) {
  const named = { ...file, name: outage }
  const { carried, reports } = await transferBehindLine(net, named, async ({ line, carried, reports }) => {
    await until(() => carried() > CUT_AT_SHARE * usual)
    // A busy machine's holders lag behind so fast a line, and what they have not answered would be sent again.
    line.set({ ...LINE, upload: 500_000 })
    await until(() => reports.at(-1)?.done > 0.4 * file.size)
    line.cut(outage)
    await until(() => reports.at(-1)?.waiting)
    line.set(LINE)
    line.restore()
  })
  // Requests that lose their connection are sent again. To begin again would add all that went before the cut.
  expect(carried / usual, outage).toBeLessThan(outage === 'stall' ? 1.1 : 1 + CUT_AT_SHARE / 2)
  const counts = reports.map(({ done }) => done)
  expect(counts).toEqual(counts.toSorted((a, b) => a - b))
  expect(reports.find(({ waiting }) => waiting)).toMatchObject({ rate: 0, remainingMs: undefined })
  expect(reports.at(-1)).toMatchObject({ done: file.size, total: file.size, waiting: false })
}
