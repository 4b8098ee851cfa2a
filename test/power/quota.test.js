import { existsSync, mkdirSync, readdirSync } from 'node:fs'
import { join } from 'node:path'
import { setImmediate as nextTurn } from 'node:timers/promises'
import { expect, onTestFinished, test } from 'vitest'
import { utf8 } from '../../src/base/bytes.ts'
import { RawBytes } from '../../src/base/codec.ts'
import { DataFolder } from '../../src/store/folder.ts'
import { mountDisk } from './support.js'

test('an index that runs into a quota never fails a read, and takes writes again once there is room', async () => {
  const disk = mountDisk()
  const { database } = await DataFolder.open(disk.root)
  onTestFinished(() => database.close())
  const shelf = database.shelf('test', RawBytes)
  await shelf.put('in a table', utf8('a'))
  await database.compact('test')
  await shelf.put('in the log', utf8('b'))

  async function fillAndFree() {
    disk.fullness = 'sudden'
    for (const key of ['first', 'second'])
      await expect(shelf.put(key, utf8('c'))).rejects.toMatchObject({ code: 'NO_SPACE' })
    disk.fullness = undefined
    await shelf.put('later', utf8('d'))
  }
  let isWriting = true
  const writing = fillAndFree().finally(() => (isWriting = false))
  for (; isWriting; await nextTurn())
    expect(['in a table', 'in the log'].map((key) => String(Buffer.from(shelf.get(key))))).toEqual(['a', 'b'])
  await writing
  expect([shelf.has('first'), shelf.has('later')]).toEqual([false, true])
  expect(readdirSync(disk.root).sort()).toEqual(['holdfast.json', 'index', 'pieces'])
})

test('a copy that a crash left during a reopening goes at the next start', async () => {
  const { root } = mountDisk()
  const copy = join(root, 'index.stand-in')
  mkdirSync(copy)
  await (await DataFolder.open(root)).close()
  expect(existsSync(copy)).toBe(false)
})
