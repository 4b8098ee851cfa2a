import { mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs'
import { open, rename, rm } from 'node:fs/promises'
import { join } from 'node:path'
import { Level } from 'level'
import { describe, expect, test } from 'vitest'
import { KiB } from '../../src/base/bytes.ts'
import { ensureIdentity, readIdentity } from '../../src/peer/identity.ts'
import { syncFolder } from '../../src/store/disk.ts'
import { DataFolder } from '../../src/store/folder.ts'
import { digest, seededBytes } from '../support/data.js'
import { mountDisk } from './support.js'

describe('the disk', () => {
  function filesAfterCut(disk) {
    disk.restore()
    return Object.fromEntries(
      readdirSync(disk.root).map((name) => [name, readFileSync(join(disk.root, name), 'utf8')]),
    )
  }

  test("keeps a file's bytes up to its sync, and its name only after its folder's", async () => {
    const disk = mountDisk()
    const write = async (name, synced, unsynced) => {
      const file = await open(join(disk.root, name), 'wx')
      await file.writeFile(synced)
      await file.datasync()
      await file.writeFile(unsynced)
      await file.close()
    }
    await write('half', 'synced', ' and not')
    writeFileSync(join(disk.root, 'empty'), 'never synced')
    await syncFolder(disk.root)
    await write('nameless', 'synced', '')
    mkdirSync(join(disk.root, 'folder'))
    expect(filesAfterCut(disk)).toEqual({ half: 'synced', empty: '' })
  })

  test.each([
    [false, { a: 'A', b: 'B', c: 'C' }],
    [true, { b: 'A' }],
  ])('keeps a rename and a removal only if the folder is synced: %s', async (isSynced, left) => {
    const disk = mountDisk({ a: 'A', b: 'B', c: 'C' })
    await rename(join(disk.root, 'a'), join(disk.root, 'b'))
    await rm(join(disk.root, 'c'))
    if (isSynced) await syncFolder(disk.root)
    expect(filesAfterCut(disk)).toEqual(left)
  })

  test("drops LevelDB's writes since the last that was synced", async () => {
    const disk = mountDisk()
    const level = new Level(join(disk.root, 'index'))
    await level.put('before', '')
    await syncFolder(disk.root)
    await level.put('synced', '', { sync: true })
    await level.batch([{ type: 'put', key: 'batch', value: '' }])
    await level.batch().put('chained', '').write()
    await level.clear({ lte: 'before' })
    disk.cut()
    await expect(level.put('late', '', { sync: true })).rejects.toThrow('the power is off')
    await level.close()
    disk.restore()
    await level.open()
    expect(await level.keys().all()).toEqual(['before', 'synced'])
    await level.close()
  })
})

test('a data folder opens with all that it acknowledged, whichever sync of its life the power cuts', async () => {
  const [small, large] = [100, 40 * KiB]
  const steps = [['a', small], ['b', large], ['b', large], ['a', large], ['b', small], ['a'], ['c', large]]

  /** Notes in `allowed` what each key may hold: what was acknowledged, or what was being written. */
  async function live(dir, allowed) {
    const folder = await DataFolder.open(dir)
    try {
      allowed.identity = await ensureIdentity(dir)
      for (const [at, [key, size]] of steps.entries()) {
        const bytes = size && seededBytes(size, at)
        allowed.pieces[key].push(bytes && digest(bytes))
        await (bytes ? folder.pieces.put(key, bytes) : folder.pieces.delete(key))
        allowed.pieces[key].shift()
      }
    } finally {
      await folder.close()
    }
  }

  let fatalSync = 0
  for (let isOver = false; !isOver; fatalSync++) {
    const disk = mountDisk()
    const dir = join(disk.root, 'new', 'peer')
    const allowed = { pieces: { a: [undefined], b: [undefined], c: [undefined] } }
    let syncs = 0
    disk.onSync = () => void (syncs++ === fatalSync && disk.cut())
    await live(dir, allowed).catch((error) => expect(error.message).toContain('the power is off'))
    isOver = syncs <= fatalSync
    disk.restore()
    disk.unmount()

    const folder = await DataFolder.open(dir)
    if (allowed.identity) expect(await readIdentity(dir)).toEqual(allowed.identity)
    await folder.pieces.sweep()
    for (const [key, digests] of Object.entries(allowed.pieces)) {
      const bytes = await folder.pieces.get(key)
      expect(digests, `${key}, cut at sync ${fatalSync}`).toContain(bytes && digest(bytes))
    }
    await folder.close()
  }
  expect(fatalSync).toBeGreaterThan(2 * steps.length)
})
