import { existsSync, mkdirSync, readdirSync } from 'node:fs'
import { join } from 'node:path'
import { setImmediate as nextTurn } from 'node:timers/promises'
import { expect, onTestFinished, test } from 'vitest'
import { utf8 } from '../../src/base/bytes.ts'
import { RawBytes } from '../../src/base/codec.ts'
import { DataFolder } from '../../src/store/folder.ts'
import { mountDisk } from './support.js'

async function openShelf() {
  const disk = mountDisk()
  const { database } = await DataFolder.open(disk.root)
  onTestFinished(() => database.close())
  return { disk, database, shelf: database.shelf('test', RawBytes) }
}

/** Makes the index reopen. */
async function fillAndFree(disk, shelf) {
  disk.fullness = 'sudden'
  for (const key of ['first', 'second'])
    await expect(shelf.put(key, utf8('c'))).rejects.toMatchObject({ code: 'NO_SPACE' })
  disk.fullness = undefined
  await shelf.put('later', utf8('d'))
}

test('an index that runs into a quota never fails a read, and takes writes again once there is room', async () => {
  const { disk, database, shelf } = await openShelf()
  await shelf.put('in a table', utf8('a'))
  await database.compact('test')
  await shelf.put('in the log', utf8('b'))

  let isWriting = true
  const writing = fillAndFree(disk, shelf).finally(() => (isWriting = false))
  for (; isWriting; await nextTurn())
    expect(['in a table', 'in the log'].map((key) => String(Buffer.from(shelf.get(key))))).toEqual(['a', 'b'])
  await writing
  expect([shelf.has('first'), shelf.has('later')]).toEqual([false, true])
  expect(readdirSync(disk.root).sort()).toEqual(['holdfast.json', 'index', 'index.count', 'pieces'])
})

test('a listing of keys outlasts a reopening, and one of a snapshot says that it did not', async () => {
  const { disk, shelf } = await openShelf()
  for (const key of ['a1', 'a2', 'a3', 'a4', 'b1']) await shelf.put(key, utf8(key))
  const snapshot = shelf.entries()
  await snapshot.next()

  for (const [range, expected] of [
    [{ prefix: 'a' }, ['a1', 'a2', 'a3', 'a4']],
    [{ after: 'a1', limit: 2 }, ['a2', 'a3']],
  ]) {
    const listed = []
    for await (const key of shelf.keys(range)) {
      listed.push(key)
      await fillAndFree(disk, shelf)
    }
    expect(listed).toEqual(expected)
  }
  await expect(snapshot.next()).rejects.toMatchObject({ code: 'BUSY' })
})

test('a copy that a crash left during a reopening goes at the next start', async () => {
  const { root } = mountDisk()
  const copy = join(root, 'index.stand-in')
  mkdirSync(copy)
  await (await DataFolder.open(root)).close()
  expect(existsSync(copy)).toBe(false)
})
