import { join } from 'node:path'
import { describe, expect, test } from 'vitest'
import { call } from '../gateway/support.js'
import { scratchFolder } from '../support/cleanup.js'
import { collect, digest, seededBytes } from '../support/data.js'
import { sharedNetwork } from './network.js'
import { movedBy, snapshot, writeTree } from './support.js'

const shared = sharedNetwork({ peers: 5 })

describe.each(['blob', 'chunks', 'archive'])('in the class %s', (className) => {
  test.each([false, true])('a folder is stored, listed, read and served (encrypted: %s)', async (encrypt) => {
    const { client, net, gateway } = shared
    const big = seededBytes(200_000, className)
    const root = writeTree(join(scratchFolder(), 'site'), {
      'index.html': 'home',
      'a/big': big,
      'a/empty': '',
    })
    const { id, size } = await client.putPath(root, { class: className, encrypt })
    const copy = join(scratchFolder(), 'copy')
    await net.peers[1].getPath(id, copy)
    expect(snapshot(copy)).toEqual(snapshot(root))
    const part = await net.peers[2].getBytes(`${id}/a/big`, { range: { start: 65_000, end: 140_000 } })
    expect(digest(part)).toBe(digest(big.subarray(65_000, 140_000)))
    expect(await collect(client.list())).toContainEqual(
      expect.objectContaining({
        id,
        size,
        class: className,
        name: 'site',
        type: 'folder',
        encrypted: encrypt || className === 'archive',
      }),
    )
    expect(await client.status(id)).toMatchObject({ class: className, size })
    const { text, headers } = await call(gateway, `/v1/blobs/${id}/`)
    expect([text, headers['cache-control'].startsWith('private')]).toEqual([
      'home',
      encrypt || className === 'archive',
    ])
  })

  test.each([false, true])('a reader sees the name and the type (encrypted: %s)', async (encrypt) => {
    const attributes = { name: 'ü.txt', contentType: 'text/x-note' }
    const { id } = await shared.client.put('note', { class: className, encrypt, ...attributes })
    expect(await shared.net.peers[3].describe(id)).toEqual({ type: 'file', size: 4, ...attributes })
  })

  test('an encrypted put that broke off at its very end sends little the second time', async () => {
    const bytes = seededBytes(1_000_000, className)
    const put = (options) => shared.client.put(bytes, { class: className, encrypt: true, ...options })
    const onProgress = ({ done, total }) => {
      if (done === total) throw new Error('broke off')
    }
    const first = await movedBy(shared.client, 'sent', () =>
      expect(put({ onProgress })).rejects.toThrow('broke off'),
    )
    await shared.net.settle()
    expect(await movedBy(shared.client, 'sent', put)).toBeLessThan(first / 5)
  })
})
