import {
  cpSync,
  existsSync,
  mkdirSync,
  readFileSync,
  rmSync,
  truncateSync,
  utimesSync,
  writeFileSync,
} from 'node:fs'
import { join } from 'node:path'
import { describe, expect, it, onTestFinished } from 'vitest'
import { RawBytes } from '../../src/base/codec.ts'
import { range } from '../../src/base/lists.ts'
import { ensureIdentity } from '../../src/peer/identity.ts'
import { repairFolder } from '../../src/peer/repair.ts'
import { DataFolder } from '../../src/store/folder.ts'
import { readLog } from '../../src/store/leveldb/log.ts'
import { readTable } from '../../src/store/leveldb/table.ts'
import { scratchFolder } from '../support/cleanup.js'
import { collect, digest, seededBytes } from '../support/data.js'
import { contentsOf, flipBit, HARMS, KINDS, pieceFiles, zeroSector } from './harm.js'

const NEEDS_REPAIR = { code: 'INVALID_DIR', message: expect.stringContaining('holdfast repair') }
const SIZES = { small: 3000, large: 20_000 }
const keysOf = (run) =>
  range(12).flatMap((at) => Object.keys(SIZES).map((size) => `test/${size}/${run}/${at}`))
const bytesOf = (key) => seededBytes(SIZES[key.split('/')[1]], key)
const ALL = [...keysOf('table'), ...keysOf('log')].sort()

async function using(dir, work) {
  const folder = await DataFolder.open(dir)
  return Promise.resolve(work(folder)).finally(() => folder.close())
}

/** Half of its pieces are in a table, and half in the log. */
async function filledFolder() {
  const dir = scratchFolder()
  for (const run of ['table', 'log']) {
    await using(dir, async ({ pieces }) => {
      await ensureIdentity(dir)
      await pieces.put(`test/small/${run}/deleted`, seededBytes(10))
      for (const key of keysOf(run)) await pieces.put(key, bytesOf(key))
      await pieces.delete('test/small/table/deleted').then(() => pieces.delete('test/small/log/deleted'))
    })
  }
  return dir
}

/** The keys of the pieces that it holds, each of which must be right. */
function heldIn(dir) {
  return using(dir, async ({ pieces }) => {
    const keys = (await collect(pieces.keys({}))).filter((key) => !key.endsWith('deleted'))
    for (const key of keys) expect(digest(await pieces.get(key)), key).toBe(digest(bytesOf(key)))
    expect(pieces.usage.count).toBe((await collect(pieces.keys({}))).length)
    return keys
  })
}

describe("the readers of LevelDB's files", () => {
  const sample = (length) =>
    range(400).map((at) => (at < 100 ? at : at < 300 ? length - at + 99 : (at * 7919) % length))

  it('find and correct one wrong bit anywhere in a log', async () => {
    const file = readFileSync(KINDS['the log'](await filledFolder()))
    const digestOf = ({ records }) => digest(Buffer.concat(records))
    const truth = readLog(Buffer.from(file))
    expect(truth).toMatchObject({ isCorrected: false, breakAt: undefined })
    expect(file.length).toBeGreaterThan(32_768)
    for (const at of sample(file.length)) {
      const log = readLog(Buffer.from(file.with(at, file[at] ^ (1 << (at % 8)))))
      expect([log.isCorrected, log.breakAt, digestOf(log)], `byte ${at}`).toEqual([
        true,
        undefined,
        digestOf(truth),
      ])
    }
  })

  it('find one wrong bit anywhere in a table, and lose no entry', async () => {
    const file = readFileSync(KINDS['a table'](await filledFolder()))
    const digestOf = (table) =>
      digest(
        Buffer.concat(
          [...table.entries()].flatMap(({ key, value }) => [Buffer.from(key), value ?? []].flat()),
        ),
      )
    const truth = readTable(Buffer.from(file))
    expect(truth.condition).toBe('intact')
    for (const at of sample(file.length)) {
      const table = readTable(Buffer.from(file.with(at, file[at] ^ (1 << (at % 8)))))
      expect([table.condition, digestOf(table)], `byte ${at}`).toEqual(['corrected', digestOf(truth)])
    }
  })
})

describe('a damaged index is refused untouched, and a repair', () => {
  async function repairedAfter(harm) {
    const dir = await filledFolder()
    harm(dir)
    const before = contentsOf(dir)
    await expect(DataFolder.open(dir)).rejects.toMatchObject(NEEDS_REPAIR)
    expect(contentsOf(dir)).toEqual(before)
    const report = await repairFolder(dir)
    expect(report.found).not.toEqual([])
    expect((await repairFolder(dir)).found).toEqual([])
    return { report, held: await heldIn(dir) }
  }

  it.each([
    ['the log', 'has a flipped bit'],
    ['a table', 'has a flipped bit'],
    ['the manifest', 'has a flipped bit'],
    ['the manifest', 'is cut short'],
    ['the manifest', 'is removed'],
    ['CURRENT', 'is emptied'],
  ])('loses nothing if %s %s', async (kind, harm) => {
    const { report, held } = await repairedAfter((dir) => HARMS[harm](KINDS[kind](dir)))
    expect(held).toEqual(ALL)
    expect(report.pieces).toEqual({ intact: ALL.length, recovered: 0, lost: 0, setAside: 0 })
    expect(report.done.join()).not.toContain('neither votes')
  })

  it.each([
    ['the log', 'has a sector of zeros', 8],
    ['the log', 'is cut short', 8],
    ['the log', 'is emptied', 12],
    ['the log', 'is removed', 12],
    ['a table', 'has a sector of zeros', 4],
    ['a table', 'is cut short', 8],
    ['a table', 'is removed', 12],
  ])('keeps every file, and the small pieces that are left, if %s %s', async (kind, harm, mostLost) => {
    const { report, held } = await repairedAfter((dir) => HARMS[harm](KINDS[kind](dir)))
    const lost = ALL.filter((key) => !held.includes(key))
    expect(lost.filter((key) => key.includes('large'))).toEqual([])
    expect(lost.length).toBeGreaterThan(0)
    expect(lost.length).toBeLessThanOrEqual(mostLost)
    expect(report.done.join()).toContain('neither votes nor deletes')
  })

  it('rebuilds it from the files if it is gone', async () => {
    const { report, held } = await repairedAfter((dir) => rmSync(join(dir, 'index'), { recursive: true }))
    expect(held).toEqual(ALL.filter((key) => key.includes('large')))
    expect(report.pieces.recovered).toBe(held.length)
  })
})

it('takes a write that a crash has torn for no damage', async () => {
  const dir = await filledFolder()
  const log = KINDS['the log'](dir)
  const whole = readFileSync(log)
  writeFileSync(log, Buffer.concat([whole, whole.subarray(0, 40), Buffer.alloc(100)]))
  expect(await heldIn(dir)).toEqual(ALL)
})

it('notices an emptied log, and an older copy of the whole index', async () => {
  const [emptied, replaced, older] = [await filledFolder(), await filledFolder(), scratchFolder()]
  truncateSync(KINDS['the log'](emptied), 0)
  cpSync(join(replaced, 'index'), older, { recursive: true })
  await using(replaced, ({ pieces }) => pieces.put('test/large/new', bytesOf('test/large/new')))
  HARMS['is an older copy'](join(replaced, 'index'), older)
  for (const dir of [emptied, replaced, emptied])
    await expect(DataFolder.open(dir)).rejects.toThrow(/has lost its last \d+ write.*holdfast repair/)
  await repairFolder(replaced)
  expect(await heldIn(replaced)).toEqual([...ALL, 'test/large/new'].sort())
})

it('sets aside the files that the index has forgotten unnoticed, for a month or until a repair', async () => {
  const [dir, older] = [await filledFolder(), scratchFolder()]
  const [kept, expired] = ['test/large/kept', 'test/large/expired']
  cpSync(dir, older, { recursive: true })
  await using(dir, ({ pieces }) => Promise.all([kept, expired].map((key) => pieces.put(key, bytesOf(key)))))
  for (const name of ['index', 'index.count']) HARMS['is an older copy'](join(dir, name), join(older, name))
  mkdirSync(join(dir, 'pieces', 'lost+found', 'inner'), { recursive: true })

  expect(await using(dir, ({ pieces }) => pieces.sweep())).toBe(2)
  const old = pieceFiles(dir).find((path) => readFileSync(path).includes(expired))
  utimesSync(old, 0, Date.now() / 1000 - 31 * 86_400)
  expect(await using(dir, ({ pieces }) => pieces.sweep())).toBe(0)
  expect((await repairFolder(dir)).pieces.recovered).toBe(1)
  expect(await heldIn(dir)).toEqual([...ALL, kept].sort())
  expect(existsSync(join(dir, 'pieces', 'lost+found', 'inner'))).toBe(true)
})

describe('damage that appears while the folder is open', () => {
  async function expectFrozen(dir, { pieces, database }) {
    expect(database.damage).toBeDefined()
    const files = pieceFiles(dir)
    await pieces.delete('test/large/log/0')
    expect([pieces.has('test/large/log/0'), pieceFiles(dir)]).toEqual([true, files])
  }

  it('is found by the scrub, stops all deleting, and is remembered', async () => {
    const dir = await filledFolder()
    const table = KINDS['a table'](dir)
    const sound = readFileSync(table)
    await using(dir, async (folder) => {
      await folder.checkIndex()
      expect(folder.database.damage).toBeUndefined()
      const bytes = Buffer.from(sound.with(5000, sound[5000] ^ 1))
      writeFileSync(table, bytes, { flag: 'r+' })
      await folder.checkIndex()
      await expectFrozen(dir, folder)
    })
    writeFileSync(table, sound)
    await expect(DataFolder.open(dir)).rejects.toMatchObject(NEEDS_REPAIR)
    await repairFolder(dir)
    expect(await heldIn(dir)).toEqual(ALL)
  })

  it('is found by a read', async () => {
    const dir = await filledFolder()
    await using(dir, async (folder) => {
      const shelf = folder.database.shelf('test', RawBytes)
      const change = shelf.putting('key', seededBytes(10))
      change.value[0] ^= 1
      await folder.database.write([change])
      expect(() => shelf.get('key')).toThrow(/checksum/)
      await expectFrozen(dir, folder)
    })
    expect((await repairFolder(dir)).found).toEqual([expect.stringMatching(/1 value.*checksums/)])
    await using(dir, ({ database }) => expect(database.shelf('test', RawBytes).has('key')).toBe(false))
  })
})

describe('a repair', () => {
  it('counts the pieces that are damaged or missing, and deletes none', async () => {
    const dir = await filledFolder()
    const [flipped, zeroed, removed] = pieceFiles(dir)
    flipBit(flipped)
    zeroSector(zeroed)
    rmSync(removed)
    const before = contentsOf(join(dir, 'pieces'))
    expect((await repairFolder(dir)).pieces).toMatchObject({ intact: ALL.length - 3, lost: 3 })
    expect(contentsOf(join(dir, 'pieces'))).toEqual(before)
  })

  it("refuses a folder that is in use, and one that is no peer's", async () => {
    const dir = await filledFolder()
    const folder = await DataFolder.open(dir)
    onTestFinished(() => folder.close())
    await expect(repairFolder(dir)).rejects.toMatchObject({ code: 'DIR_IN_USE' })
    const other = scratchFolder()
    mkdirSync(join(other, 'index'))
    await expect(repairFolder(other)).rejects.toMatchObject({ code: 'INVALID_DIR' })
    expect(contentsOf(other)).toEqual({})
  })

  it('that was cut short is taken up again', async () => {
    const dir = await filledFolder()
    truncateSync(KINDS['the log'](dir), 0)
    await expect(repairFolder(dir, { signal: AbortSignal.abort() })).rejects.toMatchObject({
      code: 'ABORTED',
    })
    await expect(DataFolder.open(dir)).rejects.toMatchObject(NEEDS_REPAIR)
    expect((await repairFolder(dir)).done.join()).toContain('neither votes')
    expect(await heldIn(dir)).toEqual(ALL.filter((key) => !key.startsWith('test/small/log')))
  })
})
