import { execFile } from 'node:child_process'
import { readdirSync } from 'node:fs'
import { promisify } from 'node:util'
import { expect, it } from 'vitest'
import { joinAsClient, startDevnet } from '../support/devnet.js'

const OUTPUTS = {
  'embed.js': /^Hello from 12D3KooW\w+\nThe app's datastore knows [4-9] peers\n$/,
  'faults.js': /^\{ action: 'stop', index: \d \}\nstill here\n$/,
}

it.each(readdirSync('docs/examples').filter((name) => name.endsWith('.js')))(
  'docs/examples/%s runs',
  async (name) => {
    const { stdout, stderr } = await promisify(execFile)(process.execPath, [`docs/examples/${name}`])
    expect({ stdout, stderr }).toEqual({ stdout: expect.stringMatching(OUTPUTS[name] ?? /./), stderr: '' })
  },
)

it("an app's gater refuses more than Holdfast's, and its options cannot replace the identity", async () => {
  const net = await startDevnet({ peers: 2, committee: 1 })
  const denyDialPeer = (id) => id.toString() === net.peers[1].id
  const { libp2p } = await joinAsClient(net, { libp2p: { connectionGater: { denyDialPeer } } })
  await expect(libp2p.dial(net.peers[1].libp2p.getMultiaddrs())).rejects.toThrow(/gater/i)
  await expect(joinAsClient(net, { libp2p: { privateKey: {} } })).rejects.toMatchObject({
    code: 'INVALID_INPUT',
  })
})
