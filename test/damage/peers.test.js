import { cpSync, readFileSync, rmSync, truncateSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { describe, expect, it } from 'vitest'
import { RawBytes } from '../../src/base/codec.ts'
import { createPeer } from '../../src/index.ts'
import { foundNetwork } from '../../src/peer/founding.ts'
import { importIdentity, readIdentity } from '../../src/peer/identity.ts'
import { repairFolder } from '../../src/peer/repair.ts'
import { DataFolder } from '../../src/store/folder.ts'
import { watchMoments } from '../power/moments.js'
import { scratchFolder, stoppedAfterTest } from '../support/cleanup.js'
import { holdfast, holdfastJson } from '../support/cli.js'
import { collect, digest, seededBytes } from '../support/data.js'
import { startDevnet } from '../support/devnet.js'
import { contentsOf, flipBit, HARMS, KINDS, pieceFiles } from './harm.js'
import { copyOf, digestsOfPieces, filledDevnet, SLOWLY, VICTIM } from './support.js'

const FILE = seededBytes(200_000)
const start = (dir) => stoppedAfterTest(createPeer({ dir }))

/** A network of one peer, stopped, with a file. */
async function founderWithFile() {
  const dir = scratchFolder()
  await foundNetwork({ dir, shards: 4, workBits: 0 })
  const peer = await start(dir)
  const { id } = await peer.put(FILE)
  await peer.stop()
  const expectWhole = async () => {
    const again = await start(dir)
    expect(again.id).toBe(peer.id)
    expect(digest(await again.getBytes(id))).toBe(digest(FILE))
    return again
  }
  return { dir, expectWhole }
}

/** It stays a valid key. */
function changeKey(dir) {
  const path = join(dir, 'identity.key')
  const right = readFileSync(path, 'utf8')
  writeFileSync(
    path,
    right.replace(/\d/, (digit) => String(digit ^ 1)),
  )
  return right
}

describe('a wrong identity', () => {
  const BY_NAME = { code: 'INVALID_DIR', message: expect.stringMatching(/identity\.key is damaged/) }

  it('is refused with nothing touched, and with the right one back everything is there', async () => {
    const { dir, expectWhole } = await founderWithFile()
    const right = changeKey(dir)
    const before = contentsOf(dir)
    await expect(createPeer({ dir })).rejects.toMatchObject(BY_NAME)
    await expect(readIdentity(dir)).rejects.toMatchObject(BY_NAME)
    await expect(importIdentity(dir, 'a'.repeat(64))).rejects.toThrow(/another identity/)
    expect(contentsOf(dir)).toEqual(before)
    await importIdentity(dir, right)
    await (await expectWhole()).stop()

    changeKey(dir)
    expect((await repairFolder(dir)).done).toEqual(['Corrected the identity'])
    await expectWhole()
  })

  it('is refused in a folder that has no record of its key, as release 0.1.0 left them', async () => {
    const { dir, expectWhole } = await founderWithFile()
    rmSync(join(dir, 'peer.record'))
    const [right, pieces] = [changeKey(dir), digestsOfPieces(dir)]
    await expect(createPeer({ dir })).rejects.toMatchObject(BY_NAME)
    expect(digestsOfPieces(dir)).toEqual(pieces)
    expect((await repairFolder(dir)).done).toEqual(['Corrected the identity'])

    writeFileSync(join(dir, 'identity.key'), 'a'.repeat(64))
    await expect(repairFolder(dir)).rejects.toThrow(/move it away.*identity import/)
    rmSync(join(dir, 'identity.key'))
    await importIdentity(dir, right)
    await expectWhole()
  })
})

describe('a founder with nobody to ask', () => {
  it('loses nothing to a flipped bit: doctor and start name the repair, which says what it did', async () => {
    const { dir, expectWhole } = await founderWithFile()
    flipBit(KINDS['the log'](dir))
    const [doctor, refusal] = await Promise.all(
      ['doctor', 'start'].map((name) => holdfast(['--dir', dir, name])),
    )
    expect(doctor).toMatchObject({
      code: 1,
      stdout: expect.stringMatching(/\.log has a wrong bit.*holdfast repair/),
    })
    expect(refusal).toMatchObject({
      code: 1,
      stderr: expect.stringMatching(/\.log has a wrong bit.*holdfast repair/),
    })
    const { code, stdout } = await holdfast(['--dir', dir, 'repair'])
    expect([code, stdout]).toEqual([
      0,
      expect.stringMatching(/^Found: .*wrong bit.*\nKept 4 intact.*\nRebuilt the index/),
    ])

    const peer = await expectWhole()
    await peer.put('and it still writes')
    expect(await holdfast(['--dir', dir, 'repair'])).toMatchObject({
      code: 1,
      stderr: expect.stringMatching(/in use/),
    })
  })

  it('keeps its pieces and makes no second chain when blocks are lost, until its owner accepts the loss', async () => {
    const { dir } = await founderWithFile()
    const pieces = digestsOfPieces(dir)
    HARMS['is emptied'](KINDS['the log'](dir))
    const { height } = await repairFolder(dir)
    const waiting = await start(dir)
    await expect(waiting.put('too early', { signal: AbortSignal.timeout(3000) })).rejects.toThrow()
    expect(waiting.info().warnings.join()).toMatch(/waits for block \d+.*--accept-loss/)
    expect([waiting.info().height, digestsOfPieces(dir)]).toEqual([height, pieces])
    await waiting.stop()

    expect((await holdfastJson(dir, 'repair', '--accept-loss')).done.join()).toContain('given up')
    await (await start(dir)).put('a new beginning')
  })

  it('says which of its blobs are lost for good, until they are put again', async () => {
    const { dir } = await founderWithFile()
    for (const path of pieceFiles(dir)) rmSync(path)
    await repairFolder(dir)
    const peer = await start(dir)
    await expect.poll(() => peer.info().warnings.join(), SLOWLY).toMatch(/lacks its pieces of 1 blob/)
    await peer.put(FILE)
    expect(peer.info().warnings.join()).not.toContain('lacks its pieces')
  })

  it('works its ledger out again from its blocks', async () => {
    const { dir, expectWhole } = await founderWithFile()
    const folder = await DataFolder.open(dir)
    await folder.database.shelf('ledger', RawBytes).clear('state/0/blob')
    await folder.close()
    expect((await repairFolder(dir)).found).toEqual([expect.stringContaining('ledger that does not match')])
    await (await expectWhole()).put('and it still writes')
  })
})

it('a member that has lost its last writes keeps every piece, and comes back to full strength by itself', async () => {
  const { net, dir, expectAll } = await filledDevnet()
  const pieces = digestsOfPieces(dir)
  const { pieces: held } = await repairFolder(copyOf(dir))
  truncateSync(KINDS['the log'](dir), 1000)
  await expect(net.startPeer(VICTIM)).rejects.toThrow(/holdfast repair/)
  const report = await repairFolder(dir)
  expect(report.pieces.recovered).toBeGreaterThan(0)
  expect(report.pieces.intact).toBeLessThan(held.intact)

  await net.startPeer(VICTIM)
  await expect.poll(() => net.peers[VICTIM].info().warnings, SLOWLY).toEqual([])
  expect(digestsOfPieces(dir)).toEqual(expect.arrayContaining(pieces))
  const count = async (index, prefix) => (await collect(net.at(index).running.pieces.keys({ prefix }))).length
  for (const prefix of ['blobs/', 'chunks/'])
    await expect.poll(() => count(VICTIM, prefix), SLOWLY).toBe(await count(0, prefix))

  // The buckets' writer replaces its seats, which may be out of date.
  await net.settle()
  await net.stopPeer(1)
  await expectAll()
  await net.peers[0].put('the ledger needs its vote')
})

it.each(['ledger', 'log'])(
  'a member that has lost its %s vote casts none for that block again',
  async (chain) => {
    const net = await startDevnet({ peers: 4, shards: 4 })
    const [owner, dir] = [net.peers[0], net.dirOf(VICTIM)]
    const log = await owner.logs.create({ schema: { type: 'object' }, public: true })
    const write = () => (chain === 'log' ? log.insert({}) : owner.transfer(net.peers[1].id, 1))
    await write()
    await net.stopPeer(VICTIM)
    const older = copyOf(dir)
    await net.startPeer(VICTIM)

    // The others hear no vote, so the block stays open.
    const blocks = []
    const { outgoing } = watchMoments((moment, { vote }) => {
      if (moment.startsWith(chain)) blocks.push(Number(/block (\d+)/.exec(vote.slot)[1]))
    })
    const isVote = ({ protocol, name }) => name === 'vote' && protocol.startsWith('log') === (chain === 'log')
    const deaf = (method, request, _, next) => (isVote(method) ? Promise.resolve(null) : next(request))
    for (const index of [0, 1]) net.at(index).conduct.extra = { outgoing: [deaf] }
    net.at(VICTIM).conduct.extra = { outgoing }
    const writing = write()
    await expect.poll(() => blocks.length, SLOWLY).toBeGreaterThan(0)
    await net.stopPeer(VICTIM)
    const open = Math.max(...blocks.splice(0))
    rmSync(join(dir, 'index'), { recursive: true })
    cpSync(join(older, 'index'), join(dir, 'index'), { recursive: true })
    await repairFolder(dir)

    await net.startPeer(VICTIM)
    await sleep(3000)
    for (const index of [0, 1]) net.at(index).conduct.extra = {}
    await writing
    await expect.poll(() => write().then(() => blocks.length), SLOWLY).toBeGreaterThan(0)
    expect(Math.min(...blocks)).toBeGreaterThan(open)
  },
)
