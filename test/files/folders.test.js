import { execFileSync } from 'node:child_process'
import * as fs from 'node:fs'
import { join } from 'node:path'
import { Readable } from 'node:stream'
import { describe, expect, test } from 'vitest'
import { concat, NO_BYTES, u64, utf8 } from '../../src/base/bytes.ts'
import { FOLDER_TYPE, packIndex, packMembers, readTree } from '../../src/files/folders/packing.ts'
import { Draft } from '../../src/files/local/draft.ts'
import { readLocal } from '../../src/files/local/reading.ts'
import { inMemory } from '../../src/files/ranges.ts'
import { scratchFolder } from '../support/cleanup.js'
import { collect, digest, seededBytes } from '../support/data.js'
import { sharedNetwork } from './network.js'
import { movedBy, snapshot, writeTree } from './support.js'

const shared = sharedNetwork()
const text = async (id, options) => Buffer.from(await shared.client.getBytes(id, options)).toString()

function awkwardTree() {
  const root = writeTree(join(scratchFolder(), 'tree'), {
    'empty.txt': '',
    'docs/a.txt': 'alpha',
    'docs/deep/big.bin': seededBytes(2_000_000),
    'bin/run': '#!/bin/sh\n',
    ' spaced "name"\n\\ü😀 ': 'odd',
    '-rf': 'dash',
    ['__proto__']: 'proto',
    ['n'.repeat(255)]: 'long',
  })
  fs.mkdirSync(join(root, 'hollow'))
  if (process.platform === 'linux') fs.writeFileSync(Buffer.from(`${root}/caf\xe9`, 'latin1'), 'not UTF-8')
  fs.symlinkSync('../docs/a.txt', join(root, 'bin/link'))
  fs.symlinkSync('/nowhere/at/all', join(root, 'dangling'))
  fs.symlinkSync('loop', join(root, 'loop'))
  fs.chmodSync(join(root, 'bin/run'), 0o751)
  fs.chmodSync(join(root, 'docs/a.txt'), 0o400)
  fs.chmodSync(join(root, 'docs/deep'), 0o700)
  fs.utimesSync(join(root, 'empty.txt'), new Date('1965-01-01'), new Date('1965-01-01'))
  return root
}

describe('folders', () => {
  test.each([false, true])('an awkward tree comes back identical (encrypted: %s)', async (encrypt) => {
    const [root, copy] = [awkwardTree(), join(scratchFolder(), 'new/copy')]
    const { id } = await shared.net.peers[1].putPath(root, { encrypt })
    await shared.client.getPath(id, copy)
    expect(snapshot(copy)).toEqual(snapshot(root))
    expect(fs.readdirSync(join(copy, '..'))).toEqual(['copy'])
    expect(await shared.client.describe(id)).toMatchObject({ type: 'folder', name: 'tree' })
    expect(await collect(shared.net.peers[1].list())).toContainEqual(
      expect.objectContaining({ id, name: 'tree', type: 'folder', encrypted: encrypt }),
    )
  })

  test('each file and folder in it can be read alone', async () => {
    const root = awkwardTree()
    const { id } = await shared.client.putPath(root)
    expect(await text(`${id}/docs/a.txt`)).toBe('alpha')
    expect(await text(id, { path: 'docs/a.txt', range: { start: 1, end: 3 } })).toBe('lp')
    expect(await text(`${id}/bin`, { path: 'link' })).toBe('alpha')
    if (process.platform === 'linux') expect(await text(`${id}/caf\ufffd`)).toBe('not UTF-8')
    expect(await text(`${id}/empty.txt`)).toBe('')
    for (const path of ['missing', 'dangling', 'loop', '../tree/-rf', 'docs/a.txt/x'])
      await expect(text(id, { path })).rejects.toMatchObject({ code: 'NOT_FOUND' })
    await expect(text(id)).rejects.toThrow(/is a folder/)
    expect(await shared.client.entries(`${id}/bin`)).toMatchObject([
      { path: 'link', type: 'link', target: '../docs/a.txt' },
      { path: 'run', type: 'file', size: 10, mode: 0o751 },
    ])
    for (const path of ['docs', 'bin/run']) {
      const copy = join(scratchFolder(), 'copy')
      await shared.client.getPath(`${id}/${path}`, copy)
      expect(snapshot(copy)).toEqual(snapshot(join(root, path)))
    }
  })

  test('an empty folder and one of a single empty file round-trip', async () => {
    for (const root of [scratchFolder(), writeTree(scratchFolder(), { a: '' })]) {
      const copy = join(scratchFolder(), 'copy')
      await shared.client.getPath((await shared.client.putPath(root, { encrypt: true })).id, copy)
      expect(snapshot(copy)).toEqual(snapshot(root))
    }
  })

  test('small files are packed together, and reading one fetches little', async () => {
    const files = Array.from({ length: 1500 }, (_, at) => [
      `d${at % 9}/${'f'.repeat(40)}${at}`,
      seededBytes(8000, at),
    ])
    const { client } = shared
    const before = client.info().credits.allowance
    const { id, size } = await client.putPath(writeTree(scratchFolder(), Object.fromEntries(files)), {
      epochs: 1,
    })
    expect(before - client.info().credits.allowance).toBe(client.quote(size, { epochs: 1 }).cost)
    expect(client.quote(size, { epochs: 1 }).cost).toBeLessThan(files.length / 20)
    const [path, content] = files[4]
    const one = await movedBy(client, 'received', async () =>
      expect(digest(await client.getBytes(id, { path }))).toBe(digest(content)),
    )
    expect(one).toBeLessThan(size * 0.6)
    expect(await client.entries(id, { recursive: true })).toHaveLength(files.length + 9)
  })

  test.each(['', 'a'])('a file that is rewritten during a put of "%s" fails it', async (path) => {
    const root = writeTree(scratchFolder(), { a: 'old' })
    fs.utimesSync(join(root, 'a'), 1, 1)
    const { bytes } = await readLocal(join(root, path))
    writeTree(root, { a: 'new' })
    await expect(shared.client.put(bytes)).rejects.toThrow(/changed while it was being read/)
  })

  test('a pipe in a folder is reported and left out', async () => {
    const root = writeTree(scratchFolder(), { a: 'a' })
    execFileSync('mkfifo', [join(root, 'pipe')])
    const skipped = []
    const { id } = await shared.client.putPath(root, { onSkipped: (path) => skipped.push(path) })
    expect(skipped).toEqual([join(root, 'pipe')])
    expect(await shared.client.entries(id)).toMatchObject([{ path: 'a' }])
  })
})

describe('saving', () => {
  test('overwrites nothing without force, and merges into a folder that exists', async () => {
    const { id } = await shared.client.putPath(writeTree(scratchFolder(), { a: 'new', 'sub/b': 'new' }))
    const there = writeTree(scratchFolder(), { 'sub/b': 'mine', 'sub/c': 'mine' })
    const before = snapshot(there)
    await expect(shared.client.getPath(id, there)).rejects.toThrow(/sub\/b exists.*--force/)
    await expect(shared.client.getPath(`${id}/a`, join(there, 'sub/c'))).rejects.toThrow(/--force/)
    await expect(shared.client.getPath(`${id}/a`, join(there, 'sub'), { force: true })).rejects.toThrow(
      /is a folder/,
    )
    expect(snapshot(there)).toEqual(before)
    await shared.client.getPath(id, there, { force: true })
    expect(fs.readdirSync(there, { recursive: true }).sort()).toEqual(['a', 'sub', 'sub/b', 'sub/c'])
    expect(['a', 'sub/b', 'sub/c'].map((path) => fs.readFileSync(join(there, path), 'utf8'))).toEqual([
      'new',
      'new',
      'mine',
    ])
  })

  test('replaces a link in the destination, and does not follow it', async () => {
    const { id } = await shared.client.putPath(writeTree(scratchFolder(), { a: 'new', 'sub/b': 'new' }))
    const [there, outside] = [scratchFolder(), writeTree(scratchFolder(), { b: 'mine' })]
    const before = snapshot(outside)
    fs.symlinkSync(outside, join(there, 'sub'))
    fs.symlinkSync(join(outside, 'b'), join(there, 'a'))
    await shared.client.getPath(id, there, { force: true })
    expect(snapshot(outside)).toEqual(before)
    expect(fs.readFileSync(join(there, 'sub/b'), 'utf8')).toBe('new')
  })

  const entry = (name, fields) => ({
    parent: 0,
    type: 'file',
    mode: 0o644,
    size: 0,
    target: NO_BYTES,
    contentType: '',
    ...fields,
    name: utf8(name),
  })
  const link = (name, target) => entry(name, { type: 'link', target: utf8(target) })
  const storeIndex = async (entries) => {
    const index = packIndex({ entries: [entry('', { type: 'folder', mode: 0o755 }), ...entries] })
    return (await shared.client.put(index, { contentType: FOLDER_TYPE })).id
  }

  test.each([
    ['a step up', () => [entry('..', { type: 'folder' }), entry('x', { parent: 1 })]],
    ['a relative path', () => [entry('../x')]],
    ['an absolute path', (outside) => [entry(`${outside}/x`)]],
    ['a file behind a link', (outside) => [link('out', outside), entry('x', { parent: 1 })]],
    [
      'a link and a folder of one name',
      (outside) => [link('a', outside), entry('a', { type: 'folder' }), entry('x', { parent: 2 })],
    ],
    ['a folder inside itself', () => [entry('a', { type: 'folder', parent: 1 })]],
    [
      'endless nesting',
      () => Array.from({ length: 300 }, (_, parent) => entry('a', { type: 'folder', parent })),
    ],
    [
      'endless paths',
      () =>
        Array.from({ length: 1000 }, (_, at) =>
          entry(String(at).padEnd(1000), { type: 'folder', parent: Math.min(at, 250) }),
        ),
    ],
    ['a size that is not there', () => [entry('a', { size: 2 ** 40 })]],
  ])('an index with %s is refused, and nothing is written', async (_flaw, entriesFor) => {
    const outside = scratchFolder()
    const saving = shared.client.getPath(await storeIndex(entriesFor(outside)), join(outside, 'copy'), {
      force: true,
    })
    await expect(saving).rejects.toMatchObject({ code: 'INCONSISTENT' })
    expect(fs.readdirSync(outside)).toEqual([])
  })

  test('an index of too many entries is refused while it is decoded', async () => {
    const index = Buffer.alloc(2 * 500_001, '0a00', 'hex')
    const stream = concat([index, u64(index.length), utf8('holdfast/1/folder')])
    await expect(readTree(inMemory(stream))).rejects.toThrow(/too many elements/)
  })

  test("a folder cannot bring a download's draft, and a draft is not stored", async () => {
    const [beside, name] = [scratchFolder(), '.HOLDFAST-0123456789abcdef.part']
    const id = await storeIndex([entry(name, { type: 'folder' })])
    await expect(shared.client.getPath(id, beside)).rejects.toThrow(/kept for downloads/)
    expect(fs.readdirSync(beside)).toEqual([])
    const stored = await shared.client.putPath(writeTree(beside, { a: '', [`${name}/pid`]: '1' }))
    expect(await shared.client.entries(stored.id)).toMatchObject([{ path: 'a' }])
  })

  test('two names that a disk takes for one file fail the download', async () => {
    const root = writeTree(scratchFolder(), { Makefile: '' })
    fs.linkSync(join(root, 'Makefile'), join(root, 'alias'))
    const files = ['Makefile', 'alias'].map((name) => ({ path: Buffer.from(join(root, name)), size: 1 }))
    const draft = await Draft.open(join(root, 'draft'))
    await expect(draft.fill(files, Readable.from([utf8('ab')]))).rejects.toThrow(/cannot tell alias/)
    await draft.close()
  })

  test('a link that leads out stays a link, and set-user-id is dropped', async () => {
    const [outside, copy] = [writeTree(scratchFolder(), { b: 'mine' }), join(scratchFolder(), 'copy')]
    const before = snapshot(outside)
    const id = await storeIndex([
      { ...link('out', join(outside, 'b')), mode: 0o777, modifiedUs: 5 },
      entry('su', { mode: 0o4755 }),
    ])
    await shared.client.getPath(id, copy)
    expect(fs.readlinkSync(join(copy, 'out'))).toBe(join(outside, 'b'))
    expect(fs.statSync(join(copy, 'su')).mode & 0o7777).toBe(0o755)
    expect(snapshot(outside)).toEqual(before)
  })
})

test('a folder that arrives in parts is refused as soon as its index is too long', async () => {
  const memberAt = (at) => ({
    path: String(at).padStart(1000, 'n'),
    contentType: '',
    bytes: [Uint8Array.of(1)],
  })
  let taken = 0
  function* members() {
    while (taken < 80_000) yield memberAt(taken++)
  }
  await expect(collect(packMembers(members()))).rejects.toMatchObject({ code: 'TOO_LARGE' })
  const entryBytes =
    packIndex({ entries: [{ name: utf8(memberAt(0).path), type: 'file', mode: 0o644, size: 1 }] }).length -
    packIndex({ entries: [] }).length
  expect(taken).toBe(Math.ceil(2 ** 26 / entryBytes))
})
