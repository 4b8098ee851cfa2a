// One of everything that a user can store, and the check that all of it is still there.
import { mkdirSync, symlinkSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { expect } from 'vitest'
import { collect, digest, seededBytes } from './data.js'

const SCHEMA = { type: 'object', properties: { n: { type: 'integer' } }, required: ['n'] }
const FILES = {
  blob: { size: 1000, options: { name: 'blob.bin', contentType: 'application/x-test' } },
  segments: { size: 400_000, options: {} },
  encrypted: { size: 1000, options: { encrypt: true, name: 'secret.bin' } },
  chunks: { size: 10_000, options: { class: 'chunks' } },
  archive: { size: 1000, options: { class: 'archive' } },
}

/** It repeats, so that a fixture compresses. */
const contentOf = (size, seed) => Buffer.alloc(size, seededBytes(1000, seed))

/** Gives the ids and tokens, as JSON can hold them. `scratch` is an empty folder. */
export async function storeBelongings(peer, { scratch, seed = '', epochs }) {
  const storeFile = async ([name, { size, options }]) => [
    name,
    (await peer.put(contentOf(size, seed + name), { ...options, epochs })).id,
  ]
  async function storeFolder() {
    mkdirSync(join(scratch, 'inner'))
    writeFileSync(join(scratch, 'inner/file.txt'), `${seed}text`)
    symlinkSync('inner/file.txt', join(scratch, 'link'))
    return (await peer.putPath(scratch, { epochs })).id
  }
  async function storeBucket(writers) {
    const bucket = await peer.kv.create({ writers, epochs })
    await bucket.put('short', 'first')
    await bucket.put('short', 'second')
    await bucket.put('long', contentOf(20_000, seed))
    await bucket.put('gone', 'soon')
    await bucket.delete('gone')
    return { writeToken: bucket.writeToken, readToken: bucket.readToken }
  }
  async function storeLog(isPublic) {
    const log = await peer.logs.create({ schema: SCHEMA, replication: 3, public: isPublic, epochs })
    const [kept, gone] = await Promise.all([log.insert({ n: 1 }), log.insert({ n: 2 })])
    await Promise.all([log.update(kept.recordId, { n: 3 }), log.delete(gone.recordId)])
    return { id: log.id, recordId: kept.recordId }
  }
  const [files, folder, buckets, logs] = await Promise.all([
    Promise.all(Object.entries(FILES).map(storeFile)),
    storeFolder(),
    Promise.all(['many', 'one'].map(storeBucket)),
    Promise.all([true, false].map(storeLog)),
  ])
  return { seed, files: Object.fromEntries(files), folder, buckets, logs }
}

/** `owner` has the identity that stored them. */
export async function expectBelongings(owner, { seed, files, folder, buckets, logs }) {
  for (const [name, id] of Object.entries(files)) {
    const { size, options } = FILES[name]
    expect(digest(await owner.getBytes(id)), name).toBe(digest(contentOf(size, seed + name)))
    expect(await owner.describe(id)).toMatchObject({ size, name: options.name ?? '' })
  }
  expect(Buffer.from(await owner.getBytes(folder, { path: 'link' })).toString()).toBe(`${seed}text`)
  const listed = (await collect(owner.list())).map(({ id }) => id)
  expect(listed).toEqual(expect.arrayContaining([...Object.values(files), folder]))

  for (const token of buckets.flatMap(Object.values)) {
    const bucket = await owner.kv.open(token)
    expect(Buffer.from(await bucket.get('short')).toString()).toBe('second')
    expect(digest(await bucket.get('long'))).toBe(digest(contentOf(20_000, seed)))
    expect((await collect(bucket.keys())).sort()).toEqual(['long', 'short'])
  }
  for (const { id, recordId } of logs) {
    const log = await owner.logs.open(id)
    expect(await log.read(recordId)).toEqual({ n: 3 })
    const events = await collect(log.subscribe({ from: 0, follow: false }))
    expect(events.map(({ type }) => type)).toEqual(['insert', 'insert', 'update', 'delete'])
  }
}
