import * as fs from 'node:fs'
import { join } from 'node:path'
import { describe, expect, onTestFinished, test, vi } from 'vitest'
import { deleteFile, publishFile } from '../../src/blobs/ledger/owning.ts'
import { parseId } from '../../src/files/ids.ts'
import { formatLink, parseLink } from '../../src/files/links.ts'
import { scratchFolder } from '../support/cleanup.js'
import { collect, digest, seededBytes } from '../support/data.js'
import { sharedNetwork } from './network.js'
import { movedBy, snapshot, stoppingAt, writeTree } from './support.js'

const shared = sharedNetwork()
const SEGMENT = 1_834_952

describe('encryption', () => {
  test('hides content, name and type from whoever lacks the id', async () => {
    const { client, net } = shared
    const options = { encrypt: true, name: 'diary.txt', contentType: 'text/x-diary' }
    const { id, size } = await client.put('dear diary', options)
    expect(size).toBe(10)
    expect(Buffer.from(await net.peers[1].getBytes(id)).toString()).toBe('dear diary')
    expect(await net.peers[1].describe(id)).toEqual({
      type: 'file',
      size,
      name: 'diary.txt',
      contentType: 'text/x-diary',
    })
    const link = parseLink(id)
    const seen = [
      Buffer.from(await client.getBytes(link.stored.text)).toString(),
      await client.describe(link.stored.text),
    ]
    expect(JSON.stringify(seen)).not.toMatch(/diary/)
    await expect(client.getBytes(formatLink({ ...link, key: seededBytes(32) }))).rejects.toMatchObject({
      code: 'INVALID_ID',
    })
    expect(parseLink((await client.put('dear diary', options)).id).key).not.toEqual(link.key)
  })

  test('its id serves for status, extend and delete, and the owner can list it again', async () => {
    const { client } = shared
    const { id, endEpoch } = await client.put('', { encrypt: true })
    expect(await collect(client.list())).toContainEqual(
      expect.objectContaining({ id, size: 0, encrypted: true }),
    )
    expect(await client.status(id)).toMatchObject({ size: 0, endEpoch })
    expect(await client.extend(id, 2)).toEqual({ endEpoch: endEpoch + 2 })
    await client.delete(id)
    await expect(client.getBytes(id)).rejects.toMatchObject({ code: 'NOT_FOUND' })
  })

  test('a range fetches only the segment that it lies in', async () => {
    const { client } = shared
    const bytes = seededBytes(5 * SEGMENT, 'range')
    const { id } = await client.put(bytes, { encrypt: true })
    const range = { start: 2.5 * SEGMENT, end: 2.5 * SEGMENT + 100_000 }
    const received = await movedBy(client, 'received', async () =>
      expect(digest(await client.getBytes(id, { range }))).toBe(
        digest(bytes.subarray(range.start, range.end)),
      ),
    )
    expect(received).toBeLessThan(3 * SEGMENT)
  })
})

describe('resuming', () => {
  test('an encrypted put that broke off at 80% sends about the rest', async () => {
    const { client } = shared
    const path = join(writeTree(scratchFolder(), { big: seededBytes(20 * SEGMENT, 'resume') }), 'big')
    const first = await movedBy(client, 'sent', () =>
      expect(client.putPath(path, { encrypt: true, ...stoppingAt(0.79) })).rejects.toMatchObject({
        code: 'ABORTED',
      }),
    )
    let id
    const second = await movedBy(
      client,
      'sent',
      async () => ({ id } = await client.putPath(path, { encrypt: true })),
    )
    expect(second / (first + second)).toBeLessThan(0.3)
    expect(digest(await client.getBytes(id))).toBe(digest(fs.readFileSync(path)))
  })

  test("changed content never takes over an interrupted put's key, which would open what that left", async () => {
    const { client } = shared
    const start = seededBytes(100_000)
    const root = writeTree(scratchFolder(), { a: start, b: 'secret' })
    const put = () =>
      client.putPath(root, {
        encrypt: true,
        onProgress() {
          throw new Error('broke off')
        },
      })
    const salts = vi.spyOn(shared.net.at(0).running.signer.constructor.prototype, 'secretFor')
    onTestFinished(() => salts.mockRestore())
    await expect(put()).rejects.toThrow('broke off')
    await expect(put()).rejects.toThrow('broke off')
    writeTree(root, { b: 'public' })
    await expect(put()).rejects.toThrow('broke off')
    const [first, resumed, changed] = salts.mock.calls
      .filter(([purpose]) => purpose === 'file-key')
      .map(([, salt]) => digest(salt))
    expect([resumed === first, changed === first]).toEqual([true, false])
  })

  test('a get goes on where it stopped, unless its draft has been changed', async () => {
    const { client } = shared
    const files = Array.from({ length: 12 }, (_, at) => [`d/${at}`, seededBytes(1_000_000, at)])
    const root = writeTree(scratchFolder(), Object.fromEntries(files))
    const { id } = await client.putPath(root)
    for (const isChanged of [false, true]) {
      const beside = scratchFolder()
      const copy = join(beside, 'copy')
      await expect(client.getPath(id, copy, stoppingAt(0.7))).rejects.toMatchObject({ code: 'ABORTED' })
      const [draft, ...others] = fs.readdirSync(beside)
      expect([draft, others]).toEqual([expect.stringMatching(/^\..*\.part$/), []])
      if (isChanged) fs.writeFileSync(join(beside, draft, 'content/d/1'), 'changed', { flag: 'r+' })
      const shares = []
      await client.getPath(id, copy, { onProgress: ({ done, total }) => shares.push(done / total) })
      expect(shares[0] > 0.7).toBe(!isChanged)
      expect(snapshot(copy)).toEqual(snapshot(root))
      expect(fs.readdirSync(beside)).toEqual(['copy'])
    }
  })
})

describe('records', () => {
  test("readers see the first owner's attributes, and a later owner cannot replace them", async () => {
    const [first, second, reader] = shared.net.peers
    const { id } = await first.put('labelled', { name: 'first.txt' })
    await second.put('labelled', { name: 'second.html', contentType: 'text/html' })
    await reader.status(id)
    expect(await reader.describe(id)).toMatchObject({ name: 'first.txt', contentType: '' })
    expect(await second.describe(id)).toMatchObject({ name: 'second.html' })
    await first.delete(id)
    await reader.status(id)
    expect(await reader.describe(id)).toMatchObject({ name: 'second.html' })
  })

  test('an owner that gave no attributes still holds first place', async () => {
    const [first, second, reader] = shared.net.peers
    const { id } = await first.put('unlabelled')
    await second.put('unlabelled', { name: 'setup.exe' })
    await reader.status(id)
    for (const peer of [first, reader]) expect(await peer.describe(id)).toMatchObject({ name: '' })
  })

  test('a permanent blob cannot be deleted, even after it is stored again', async () => {
    const { id } = await shared.client.put('for good', { permanent: true })
    await shared.client.put('for good')
    await expect(shared.client.delete(id)).rejects.toThrow(/permanent/)
    expect(await shared.client.getBytes(id)).toHaveLength(8)
  })

  test('a paid blob backs no invented or longer-lived record, and one made again is charged', async () => {
    const { id, endEpoch } = await shared.net.peers[2].put('paid once')
    const { ledger } = shared.net.at(2).running
    const publish = (file, until) =>
      ledger.submit(publishFile, {
        file,
        blobIds: [parseId(id).bytes],
        record: { size: 9, endEpoch: until },
        last: true,
      })
    await expect(publish('A'.repeat(43), endEpoch)).rejects.toMatchObject({ code: 'INVALID_ID' })
    await expect(publish(id, endEpoch + 1)).rejects.toThrow(/outlast/)
    const allowance = () => shared.net.peers[2].info().credits.allowance
    const before = allowance()
    await publish(id, endEpoch)
    expect(allowance()).toBe(before)
    await ledger.submit(deleteFile, { file: id, blobIds: [], last: true })
    await publish(id, endEpoch)
    expect(allowance()).toBe(before - 1)
  })
})
