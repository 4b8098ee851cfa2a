import { spawnSync } from 'node:child_process'
import { existsSync, mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { Level } from 'level'
import { describe, expect, it, onTestFinished, vi } from 'vitest'
import { MiB, utf8 } from '../../src/base/bytes.ts'
import { RawBytes } from '../../src/base/codec.ts'
import { range } from '../../src/base/lists.ts'
import { DataFolder } from '../../src/store/folder.ts'
import { scratchFolder } from '../support/cleanup.js'
import { collect, digest, seededBytes } from '../support/data.js'
import { du, newestLogBytes } from './du.js'

async function openFolder(dir = scratchFolder(), capacity) {
  const folder = await DataFolder.open(dir, capacity)
  onTestFinished(() => folder.close())
  return folder
}

describe('the data folder', () => {
  it('keeps out a second peer, of this process or another', async () => {
    const { path } = await openFolder()
    await expect(DataFolder.open(path)).rejects.toMatchObject({ code: 'DIR_IN_USE' })
    const script = `import('./dist/store/folder.js').then((m) => m.DataFolder.open(process.argv[1])).catch((e) => console.log(e.code))`
    expect(spawnSync(process.execPath, ['-e', script, path], { encoding: 'utf8' }).stdout).toBe(
      'DIR_IN_USE\n',
    )
  })

  it('refuses a newer format and leaves it untouched', async () => {
    const dir = scratchFolder()
    writeFileSync(join(dir, 'holdfast.json'), '{"format": 2}')
    await expect(DataFolder.open(dir)).rejects.toThrow(/format 2.*upgrade/)
    expect(readdirSync(dir)).toEqual(['holdfast.json'])
  })

  it.each([
    ['index', /index is missing or emptied/],
    ['index/CURRENT', /index is missing or emptied/],
    ['pieces', /pieces is missing/],
  ])('refuses a folder that has lost %s, and leaves it untouched', async (lost, message) => {
    const dir = scratchFolder()
    await (await DataFolder.open(dir)).close()
    rmSync(join(dir, lost), { recursive: true })
    const before = readdirSync(dir, { recursive: true })
    await expect(DataFolder.open(dir)).rejects.toMatchObject({
      code: 'INVALID_DIR',
      message: expect.stringMatching(message),
    })
    expect(readdirSync(dir, { recursive: true })).toEqual(before)
  })

  it("refuses a file, and a folder with someone else's index", async () => {
    const dir = scratchFolder()
    mkdirSync(join(dir, 'index'))
    writeFileSync(join(dir, 'file'), '')
    await expect(DataFolder.open(dir)).rejects.toMatchObject({ code: 'INVALID_DIR' })
    await expect(DataFolder.open(join(dir, 'file'))).rejects.toMatchObject({ code: 'INVALID_DIR' })
  })
})

describe('the database', () => {
  it('syncs concurrent writes in one group, in order', async () => {
    const shelf = (await openFolder()).database.shelf('test', RawBytes)
    const batch = vi.spyOn(Level.prototype, 'batch')
    onTestFinished(() => batch.mockRestore())
    await Promise.all(range(100).map((value) => shelf.put('key', Uint8Array.of(value))))
    expect(batch.mock.calls.map(([, options]) => options)).toEqual([{ sync: true }])
    expect(shelf.get('key')[0]).toBe(99)
  })

  it('lists a range of one shelf', async () => {
    const { database } = await openFolder()
    const shelf = database.shelf('a', RawBytes)
    await Promise.all(['x/1', 'x/2', 'x/3', 'y/1'].map((key) => shelf.put(key, utf8(key))))
    await database.shelf('ab', RawBytes).put('x/9', utf8(''))
    expect(await collect(shelf.keys())).toEqual(['x/1', 'x/2', 'x/3', 'y/1'])
    expect(await collect(shelf.keys({ prefix: 'x/', after: 'x/1' }))).toEqual(['x/2', 'x/3'])
    expect(await collect(shelf.keys({ limit: 1 }))).toEqual(['x/1'])
  })

  it('notices a value that has rotted', async () => {
    const { database } = await openFolder()
    const shelf = database.shelf('test', RawBytes)
    const change = shelf.putting('key', utf8('value'))
    change.value[0] ^= 1
    await database.write([change])
    expect(() => shelf.get('key')).toThrow(/checksum/)
  })
})

describe('pieces', () => {
  it.each([10, 100_000])('keeps parts of %i bytes, and their count, across a restart', async (size) => {
    const dir = scratchFolder()
    const parts = [seededBytes(size, 1), new Uint8Array(0), seededBytes(size, 2)]
    const first = await DataFolder.open(dir)
    await first.pieces.put('test/a', seededBytes(size))
    await first.pieces.put('test/a', ...parts)
    await first.close()

    const { pieces } = await openFolder(dir)
    expect((await pieces.getAll('test/a')).map(digest)).toEqual(parts.map(digest))
    expect(digest(await pieces.get('test/a', 2))).toBe(digest(parts[2]))
    expect(pieces.usage).toEqual({ bytes: 2 * size, count: 1 })
    await pieces.delete('test/a')
    expect(await pieces.get('test/a')).toBeUndefined()
    expect(pieces.usage).toEqual({ bytes: 0, count: 0 })
  })

  it('reports a changed, cut or missing file', async () => {
    const { pieces } = await openFolder()
    await pieces.put('test/a', seededBytes(50_000))
    const path = pieces.files.pathOf(pieces.index.get('test/a').file)
    const bytes = readFileSync(path)
    for (const harm of [
      () => writeFileSync(path, bytes.with(7, bytes[7] ^ 1)),
      () => writeFileSync(path, bytes.subarray(1)),
      () => rmSync(path),
    ]) {
      harm()
      await expect(pieces.get('test/a')).rejects.toMatchObject({ code: 'DAMAGED' })
    }
  })

  it('keeps to its capacity under concurrent writes', async () => {
    const { pieces } = await openFolder(scratchFolder(), 100_000)
    const outcomes = await Promise.allSettled(
      range(5).map((key) => pieces.put(`${key}`, seededBytes(30_000))),
    )
    expect(outcomes.map(({ reason }) => reason?.code)).toEqual([...Array(3), 'NO_SPACE', 'NO_SPACE'])
    expect(pieces.usage.bytes).toBe(90_000)
  })

  it('fills its capacity with concurrent small writes, counting each once', async () => {
    const { pieces } = await openFolder(scratchFolder(), 10_240)
    await Promise.all(range(2).map((key) => pieces.put(`test/${key}`, seededBytes(4300))))
    expect(pieces.usageByService).toEqual({ test: { bytes: 8600, count: 2 } })
  })

  // The records take an eighth, and as much is kept for their log. Small pieces lie in the index, which needs
  // as much again to compact.
  it.each([
    [4300, 0.45],
    [17_000, 0.875],
  ])(
    'keeps `du` to the capacity with pieces of %i bytes, also after deletions',
    async (size, shareAtRest) => {
      const capacity = 8 * MiB
      const { pieces, path, database } = await openFolder(scratchFolder(), capacity)
      await database.shelf('records', RawBytes).put('own', seededBytes(MiB))
      let [turn, peak] = [0, 0]
      const fill = async () => {
        for (; ; turn++) {
          const keys = range(64).map((at) => `test/${turn}/${at}`)
          const outcomes = await Promise.allSettled(
            keys.map((key) => pieces.put(key, seededBytes(size, key))),
          )
          peak = Math.max(peak, du(path) + newestLogBytes(database.path))
          if (outcomes.every(({ reason }) => reason?.code === 'NO_SPACE')) return
        }
      }
      for (const batch of ['first', 'second', 'third', 'fourth']) {
        await Promise.all((await collect(pieces.keys({}))).map((key) => pieces.delete(key)))
        await vi.waitFor(async () => {
          await fill()
          await pieces.quota.measure()
          expect(du(path) / capacity, batch).toBeGreaterThan(0.95 * shareAtRest)
          expect(Math.abs(du(path) / pieces.quota.used - 1)).toBeLessThan(0.02)
          expect(pieces.usage.bytes).toBeGreaterThan(0.65 * shareAtRest * capacity)
        }, 20_000)
      }
      expect(peak / capacity).toBeLessThan(1.05)
    },
  )

  it('finishes a first opening that was cut short', async () => {
    const dir = scratchFolder()
    writeFileSync(join(dir, 'index'), 'in the way')
    await expect(DataFolder.open(dir)).rejects.toThrow(/holds "index"/)
    writeFileSync(join(dir, 'holdfast.json.new'), '')
    await expect(DataFolder.open(dir)).rejects.toThrow(/Cannot use/)
    rmSync(join(dir, 'index'))
    await openFolder(dir)
    expect(readdirSync(dir).sort()).toEqual(['holdfast.json', 'index', 'pieces'])
  })

  it('sweeps away only the files that no entry names', async () => {
    const { pieces } = await openFolder()
    await pieces.put('test/a', seededBytes(50_000))
    const orphan = `${pieces.files.pathOf(pieces.index.get('test/a').file)}9`
    writeFileSync(orphan, 'left by a crash')
    await pieces.sweep()
    expect(existsSync(orphan)).toBe(false)
    expect(await pieces.get('test/a')).toHaveLength(50_000)
  })
})
