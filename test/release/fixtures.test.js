// Each release's fixture stays for good. RECORD_FIXTURE=NAME writes the one of a new release.
import { mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { expect, it } from 'vitest'
import { toHex } from '../../src/base/bytes.ts'
import { parseInvite } from '../../src/peer/invite.ts'
import { expectBelongings, storeBelongings } from '../support/belongings.js'
import { scratchFolder } from '../support/cleanup.js'
import { startDevnet } from '../support/devnet.js'
import { pack, unpack } from './packed-folder.js'

const FIXTURES = fileURLToPath(new URL('fixtures', import.meta.url))
const { RECORD_FIXTURE } = process.env

it.runIf(RECORD_FIXTURE)('records a fixture', async () => {
  const dir = scratchFolder()
  const net = await startDevnet({ peers: 4, shards: 4, transport: 'memory', challengeMs: 1000, dir })
  const belongings = await storeBelongings(net.peers[0], { scratch: scratchFolder(), epochs: 50 })
  await net.nextEpoch()
  await net.settle()
  await expectBelongings(net.peers[0], belongings)
  const record = { invite: net.invite, did: net.peers[0].did, belongings }
  await net.stop()

  const folder = join(FIXTURES, RECORD_FIXTURE)
  mkdirSync(folder)
  writeFileSync(join(folder, 'devnet.br'), pack(dir))
  writeFileSync(join(folder, 'record.json'), `${JSON.stringify(record, null, 2)}\n`)
})

it.each(readdirSync(FIXTURES))(
  'what release %s stored opens whole, and can be repaired and added to',
  async (release) => {
    const { invite, did, belongings } = JSON.parse(readFileSync(join(FIXTURES, release, 'record.json')))
    const dir = scratchFolder()
    unpack(readFileSync(join(FIXTURES, release, 'devnet.br')), dir)
    const net = await startDevnet({ dir })
    const [owner] = net.peers
    expect(owner.did).toBe(did)
    expect(toHex(parseInvite(invite).networkId)).toBe(toHex(parseInvite(net.invite).networkId))
    await expectBelongings(owner, belongings)

    // A wiped peer checks the old blocks or checkpoint afresh, and rebuilds its pieces from old ones.
    await net.wipePeer(3)
    await net.settle()
    await net.stopPeer(2)
    const again = await storeBelongings(owner, { scratch: scratchFolder() })
    for (const name of ['blob', 'segments', 'chunks']) expect(again.files[name]).toBe(belongings.files[name])
    await expectBelongings(owner, belongings)
  },
)
