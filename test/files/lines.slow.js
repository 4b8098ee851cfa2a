import { expect, it } from 'vitest'
import { digest, seededBytes } from '../support/data.js'
import { joinAsClient, startDevnet } from '../support/devnet.js'

it.each([
  ['a line', { line: { rttMs: 50, download: 100_000, upload: 100_000 } }],
  ['a cap', { line: {}, maxDownload: 100_000 }],
])(
  'a get behind %s of 100 kB/s fetches no piece twice',
  async (_, options) => {
    const net = await startDevnet({ peers: 10 })
    const bytes = seededBytes(3_000_000)
    const { id } = await net.peers[0].put(bytes)
    const reader = await joinAsClient(net, options)
    expect(digest(await reader.getBytes(id))).toBe(digest(bytes))
    expect(reader.traffic()['sliver-read'].received).toBeLessThan(1.1 * bytes.length)
  },
  180_000,
)
