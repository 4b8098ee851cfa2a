import { readdirSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { expect, onTestFinished, test, vi } from 'vitest'
import { KiB } from '../../src/base/bytes.ts'
import { ensureIdentity } from '../../src/peer/identity.ts'
import { DataFolder } from '../../src/store/folder.ts'
import { filledDevnet, VICTIM } from '../damage/support.js'
import { scratchFolder } from '../support/cleanup.js'
import { holdfast } from '../support/cli.js'
import { digest, seededBytes } from '../support/data.js'
import { Disk } from './disk.js'
import { mountDisk } from './support.js'

test.each(['announced', 'sudden'])(
  'a folder opens on a full disk (%s), reads, deletes, and later writes',
  async (fullness) => {
    const disk = mountDisk()
    vi.stubEnv('TMPDIR', scratchFolder())
    onTestFinished(() => void vi.unstubAllEnvs())
    const content = (key) => seededBytes(key === 'small' ? 100 : 40 * KiB, key)
    let folder = await DataFolder.open(disk.root)
    onTestFinished(() => folder.close())
    await ensureIdentity(disk.root)
    const expectLocked = async () =>
      expect((await holdfast(['--dir', disk.root, 'repair'])).stderr).toMatch(/DIR_IN_USE/)
    const reopen = async () => {
      await folder.close()
      folder = await DataFolder.open(disk.root)
    }
    const expectToHold = async (...keys) => {
      const { pieces } = folder
      expect(['small', 'kept', 'ended', 'back'].filter((key) => pieces.has(key))).toEqual(keys)
      for (const key of keys) expect(digest(await pieces.get(key))).toBe(digest(content(key)))
    }
    for (const key of ['small', 'ended']) await folder.pieces.put(key, content(key))
    await folder.database.compact('pieces')
    for (const key of ['kept', 'back']) await folder.pieces.put(key, content(key))

    disk.fullness = fullness
    await reopen()
    await expectToHold('small', 'kept', 'ended', 'back')
    await expect(folder.pieces.put('new', content('small'))).rejects.toMatchObject({ code: 'NO_SPACE' })
    await expectLocked()
    for (const key of ['ended', 'back']) await folder.pieces.delete(key)
    await reopen()
    await expectToHold('small', 'kept')
    expect([await folder.pieces.get('ended'), folder.pieces.damaged]).toEqual([undefined, 0])

    disk.fullness = undefined
    await folder.pieces.put('back', content('back'))
    await expectLocked()
    await folder.pieces.sweep()
    expect(readdirSync(tmpdir())).toEqual([])
    await reopen()
    await expectToHold('small', 'kept', 'back')
    expect(folder.pieces.usage.count).toBe(3)
    expect(readdirSync(join(disk.root, 'pieces')).join()).not.toContain('emptied')
  },
)

test('a member with data of every service starts on a full disk, and votes again once there is room', async () => {
  const { net, dir, expectAll } = await filledDevnet()
  const disk = Object.assign(new Disk(dir, 0), { fullness: 'announced' })
  onTestFinished(() => disk.unmount())
  await net.startPeer(VICTIM)
  expect(net.peers[VICTIM].info().warnings.join()).toMatch(/disk is full/)
  await expectAll()
  disk.unmount()
  await net.stopPeer(1)
  await net.peers[0].put('the ledger needs its vote')
})
