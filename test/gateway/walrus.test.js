import { describe, expect, test } from 'vitest'
import { encodeBlob } from '../../src/coding/index.ts'
import { sewQuilt } from '../../src/files/quilts/sewing.ts'
import { sharedNetwork } from '../files/network.js'
import { digest, seededBytes } from '../support/data.js'
import { authorized, call, putForm } from './support.js'

const shared = sharedNetwork({ openPublisher: true })
const get = (path, headers, method) => call(shared.gateway, path, { headers, method })
const put = (body, query = '', headers) =>
  call(shared.gateway, `/v1/blobs${query}`, { method: 'PUT', body, headers })
const stored = async (...args) => (await put(...args)).json.newlyCreated.blobObject
const OBJECT_ID = expect.stringMatching(/^0x[\da-f]{64}$/)

describe('the publisher', () => {
  test('answers newlyCreated in full, with the Walrus id and the true cost', async () => {
    const bytes = seededBytes(1000)
    const allowance = () => shared.net.peers[0].info().credits.allowance
    const before = allowance()
    const { json } = await put(bytes, '?epochs=5')
    const encodedLength = 10 * (11 * 36 + 64 * 10 + 32)
    expect(json).toEqual({
      newlyCreated: {
        blobObject: {
          id: OBJECT_ID,
          registeredEpoch: 0,
          blobId: (await encodeBlob(bytes, { shards: 10 })).id,
          size: 1000,
          encodingType: 'RS2',
          certifiedEpoch: 0,
          storage: { id: OBJECT_ID, startEpoch: 0, endEpoch: 5, storageSize: encodedLength },
          deletable: true,
        },
        resourceOperation: { registerFromScratch: { encodedLength, epochsAhead: 5 } },
        cost: before - allowance(),
      },
    })
  })

  test('answers alreadyCertified only where Walrus does', async () => {
    const { blobId, id } = await stored('twice')
    expect((await put('twice')).json.newlyCreated.cost).toBe(0)
    expect((await put('twice', '?reuse_resources=true')).json).toEqual({
      alreadyCertified: { blobId, object: id, endEpoch: 1 },
    })
    expect(await stored('twice', '?permanent=true')).toMatchObject({ deletable: false })
    const event = { txDigest: expect.stringMatching(/^[1-9A-HJ-NP-Za-km-z]{32,44}$/), eventSeq: '0' }
    expect((await put('twice')).json).toEqual({ alreadyCertified: { blobId, event, endEpoch: 1 } })
    expect((await put('twice', '?force=true')).json).toHaveProperty('newlyCreated')
    expect((await put('twice', '?epochs=3')).json.newlyCreated.resourceOperation).toMatchObject({
      reuseAndExtend: { epochsExtended: 2 },
    })
  })

  test('refuses bad parameters', async () => {
    for (const query of [
      'epochs=0',
      'epochs=x',
      'epochs=1001',
      'epoch=1',
      'permanent=1',
      'encoding_type=RS1',
    ])
      expect(await put('x', `?${query}`)).toMatchObject({
        status: 400,
        headers: { 'content-type': expect.stringMatching(/^text\/plain/) },
      })
    expect(await put('x', '?permanent=true&deletable=true')).toMatchObject({
      status: 400,
      reason: 'INVALID_BLOB_PERSISTENCE',
    })
    expect(await put('x', '?share=true&send_object_to=0x1')).toMatchObject({ status: 400 })
  })

  test('takes an empty body, and a streamed one of several segments', async () => {
    expect(await get(`/v1/blobs/${(await stored('')).blobId}`)).toMatchObject({ status: 200, text: '' })
    const bytes = seededBytes(4_000_000)
    const { blobId, id } = await stored(bytes, '', { 'transfer-encoding': 'chunked' })
    for (const path of [blobId, `by-object-id/${id}`])
      expect(digest((await get(`/v1/blobs/${path}`)).bytes)).toBe(digest(bytes))
  })
})

describe('the aggregator', () => {
  test("sends Walrus's headers", async () => {
    const { blobId } = await stored('0123456789')
    const { headers, text } = await get(`/v1/blobs/${blobId}`)
    expect(text).toBe('0123456789')
    expect(headers).toMatchObject({
      etag: blobId,
      'cache-control': 'public, max-age=86400, stale-while-revalidate=3600',
      'x-content-type-options': 'nosniff',
      'access-control-allow-origin': '*',
    })
    expect(headers).not.toHaveProperty('content-type')
    expect((await get(`/v1/blobs/${blobId}`, { accept: 'image/png' })).headers['content-type']).toBe(
      'image/png',
    )
    expect((await get(`/v1alpha/blobs/${blobId}/stream`)).headers['x-walrus-streaming']).toBe('true')
    expect(await get('/v1/blobs', { origin: 'http://app.test' }, 'OPTIONS')).toMatchObject({
      status: 204,
      headers: { 'access-control-max-age': '86400' },
    })
    expect((await get('/status')).text).toBe('OK')
  })

  test("fails in Walrus's words", async () => {
    const unknown = 'A'.repeat(43)
    expect((await get(`/v1/blobs/${unknown}`)).json.error).toMatchObject({
      status: 'NOT_FOUND',
      code: 404,
      details: [{ '@type': 'ErrorInfo', reason: 'BLOB_NOT_FOUND', domain: 'daemon.walrus.space' }],
    })
    for (const [path, status, reason] of [
      ['/v1/blobs/nonsense', 400],
      [`/v1/blobs/${unknown}?what=1`, 400],
      [
        `/v1/blobs/${unknown}?strict_consistency_check=true&skip_consistency_check=true`,
        400,
        'INVALID_CONSISTENCY_CHECK',
      ],
      ['/v1/blobs/by-object-id/0x1234', 404, 'BLOB_NOT_FOUND'],
      ['/v1/blobs/by-quilt-patch-id/nonsense', 400],
      ['/v1alpha/blobs/concat?ids=nonsense', 400, 'INVALID_ID_FORMAT'],
      [`/v1alpha/blobs/concat?ids=0x${'1'.repeat(64)}`, 404, 'OBJECT_ID_RESOLUTION_FAILED'],
    ])
      expect(await get(path), path).toMatchObject({ status, reason })
  })

  test('serves byte-range and concat', async () => {
    const [a, b] = [await stored('0123456789'), await stored('abc')]
    const part = (query) => get(`/v1/blobs/${a.blobId}/byte-range?${query}`)
    expect(await part('start=2&length=3')).toMatchObject({
      status: 200,
      text: '234',
      headers: { etag: `${a.blobId}-2-3` },
    })
    for (const query of ['start=2&length=0', 'start=8&length=3'])
      expect(await part(query)).toMatchObject({ status: 400, reason: 'INVALID_BYTE_RANGE' })
    expect((await part('start=2')).status).toBe(400)
    expect((await get(`/v1alpha/blobs/concat?ids=${b.id},${a.blobId}`)).text).toBe('abc0123456789')
    const posted = {
      method: 'POST',
      headers: { 'content-type': 'application/json' },
      body: JSON.stringify({ ids: [b.blobId, b.blobId] }),
    }
    expect((await call(shared.gateway, '/v1alpha/blobs/concat', posted)).text).toBe('abcabc')
  })

  test('minds ranges, conditions and HEAD', async () => {
    const { blobId, id } = await stored('abcdefghij', '', { 'content-type': 'text/x-letters' })
    const path = `/v1/blobs/${blobId}`
    for (const [range, text, served] of [
      ['2-4', 'cde', '2-4'],
      ['7-', 'hij', '7-9'],
      ['-2', 'ij', '8-9'],
      ['8-99', 'ij', '8-9'],
    ])
      expect(await get(path, { range: `bytes=${range}` })).toMatchObject({
        status: 206,
        text,
        headers: { 'content-range': `bytes ${served}/10` },
      })
    for (const range of ['10-', '5-2', '-0', 'x'])
      expect(await get(path, { range: `bytes=${range}` })).toMatchObject({
        status: 416,
        reason: 'INVALID_BYTE_RANGE',
      })
    const several = await get(path, { range: 'bytes=0-1,-1' })
    const [, boundary] = several.headers['content-type'].split('multipart/byteranges; boundary=')
    const partOf = (range, text) =>
      `--${boundary}\r\ncontent-type: text/x-letters\r\ncontent-range: bytes ${range}/10\r\n\r\n${text}\r\n`
    expect(several.text).toBe(`${partOf('0-1', 'ab')}${partOf('9-9', 'j')}--${boundary}--\r\n`)
    expect((await get(path, { range: 'bytes=0-,0-' })).text).toBe('abcdefghij')
    for (const tag of [blobId, `"x", W/"${blobId}"`])
      expect((await get(path, { 'if-none-match': tag })).status).toBe(304)
    expect((await get(path, { 'if-match': '"other"' })).status).toBe(412)
    expect((await get(path, { 'if-range': '"other"', range: 'bytes=0-1' })).status).toBe(200)
    for (const url of [path, `/v1/blobs/by-object-id/${id}`])
      expect(await get(url, {}, 'HEAD')).toMatchObject({
        status: 200,
        text: '',
        headers: { 'content-length': '10', 'content-type': 'text/x-letters' },
      })
  })
})

describe('quilts', () => {
  test("a quilt's bytes are laid out in Walrus's columns", () => {
    const { bytes, patches } = sewQuilt([{ identifier: 'a', tags: {}, content: [Buffer.from('hi')] }], 4)
    // At 4 shards there are 2 rows and 3 columns. The index takes 11 bytes and the patch 12, so a cell has 6.
    const rows = [
      '010600000001',
      '010600000000',
      '000000000000',
      '020001610000',
      '020001616869',
      '000000000000',
    ]
    expect(Buffer.from(bytes).toString('hex')).toBe(rows.join(''))
    expect(patches).toEqual([{ identifier: 'a', tags: {}, range: [1, 2] }])
  })

  test.each([
    ['that fits one blob', 3, 5000],
    ['of more files than the network has columns', 200, 30],
    ['of more bytes than a blob has', 3, 900_000],
  ])('a quilt %s is read by patch id and by identifier', async (_kind, count, size) => {
    const files = Array.from({ length: count }, (_, at) => [`file-${at}.bin`, seededBytes(at * size, at)])
    const tags = { 'Content-Type': 'text/x-first', link: 'a\r\nx-evil: 1', private: 'no header' }
    const fields = files.map(([name, bytes]) => [name, new Blob([bytes])]).reverse()
    const { json } = await putForm(shared.gateway, '/v1/quilts?epochs=2', [
      ...fields,
      ['_metadata', JSON.stringify([{ identifier: 'file-1.bin', tags }])],
    ])
    const { blobId } = json.blobStoreResult.newlyCreated.blobObject
    const listed = (await get(`/v1/quilts/${blobId}/patches`)).json
    expect(listed.map(({ identifier }) => identifier)).toEqual(files.map(([name]) => name).sort())
    expect(listed.map(({ patch_id }) => patch_id)).toEqual(
      json.storedQuiltBlobs.map(({ quiltPatchId }) => quiltPatchId),
    )
    for (const [name, bytes] of [files[0], files[1], files.at(-1)]) {
      const { patch_id } = listed.find(({ identifier }) => identifier === name)
      expect(patch_id).toHaveLength(50)
      for (const path of [`by-quilt-patch-id/${patch_id}`, `by-quilt-id/${blobId}/${name}`]) {
        const answer = await get(`/v1/blobs/${path}`)
        expect(digest(answer.bytes)).toBe(digest(bytes))
        expect(answer.headers).toMatchObject({ etag: blobId, 'x-quilt-patch-identifier': name })
      }
    }
    const { headers } = await get(`/v1/blobs/by-quilt-id/${blobId}/file-1.bin`)
    expect([headers['content-type'], headers.link, headers['x-evil'], headers.private]).toEqual([
      'text/x-first',
      undefined,
      undefined,
      undefined,
    ])
    expect(listed[1].tags).toEqual(tags)
    expect(await get(`/v1/blobs/by-quilt-id/${blobId}/none`)).toMatchObject({
      status: 404,
      reason: 'QUILT_PATCH_NOT_FOUND',
    })
  })

  test('bad uploads and blobs that are no quilts get a 4xx', async () => {
    const file = ['a', new Blob(['a'])]
    for (const [fields, status] of [
      [[], 400],
      [[file, file], 400],
      [[file, ['_metadata', '{']], 400],
      [[file, ['_metadata', '['.repeat(100_000) + ']'.repeat(100_000)]], 400],
      [[file, ['_metadata', '[{"identifier":"a"},{"identifier":"a"}]']], 400],
      [
        [file, ['_metadata', `[{"identifier":"a","tags":{"t":${'['.repeat(9999) + ']'.repeat(9999)}}}]`]],
        400,
      ],
      [[['a ', new Blob(['x'])]], 400],
      [[file, ['_metadata', ' '.repeat(2 ** 21)]], 413],
      [Array.from({ length: 5000 }, (_, at) => [`f${at}`, 'x']), 413],
    ])
      expect((await putForm(shared.gateway, '/v1/quilts', fields)).status).toBe(status)
    const cutShort = '--b\r\ncontent-disposition: form-data; name="a"\r\n\r\nhalf'
    const withSecond = (head) => `${cutShort}\r\n--b\r\n${head}\r\n\r\nlost\r\n--b--\r\n`
    const putRaw = (type, body) =>
      call(shared.gateway, '/v1/quilts', {
        method: 'PUT',
        headers: authorized(shared.gateway, { 'content-type': type }),
        body,
      })
    const sound = withSecond('content-disposition: form-data; name="b"')
    expect((await putRaw('multipart/form-data; boundary=b', sound)).status).toBe(200)
    for (const [type, body] of [
      ['text/plain', 'x'],
      ['multipart/form-data; boundary=b', withSecond('content-type: text/plain')],
      ['multipart/form-data; boundary=b', withSecond('content-disposition: attachment; name="b"')],
      ['multipart/form-data; boundary=b', cutShort],
      ['multipart/form-data; boundary=b', 'junk'],
    ])
      expect((await putRaw(type, body)).status).toBe(400)
    for (const body of ['', 'plain', Buffer.alloc(56, 1)])
      expect((await get(`/v1/quilts/${(await stored(body)).blobId}/patches`)).status).toBe(400)
  })
})

describe('as Walrus does', () => {
  test.each(['binary', '', 'a/b/c', 'text/', ';', 'text/plain; x="'])(
    'a body of type "%s" is stored',
    async (type) => {
      const body = `typed ${type}`
      const headers = authorized(shared.gateway, { 'content-type': type })
      const { blobId } = await stored(body, '', headers)
      expect((await get(`/v1/blobs/${blobId}`)).text).toBe(body)
      expect((await call(shared.gateway, '/v1/files', { method: 'PUT', headers, body })).json.id).toBe(blobId)
    },
  )

  test('tags of any JSON type become text, and those of an absent file are ignored', async () => {
    const { json } = await putForm(shared.gateway, '/v1/quilts', [
      ['_metadata', JSON.stringify([{ identifier: 'absent', tags: { a: 'b' } }])],
      [' a', new Blob(['x'])],
      ['_metadata', JSON.stringify([{ identifier: ' a', tags: { n: null, l: [1, 'x'], o: { k: true } } }])],
    ])
    const { blobId } = json.blobStoreResult.newlyCreated.blobObject
    expect((await get(`/v1/quilts/${blobId}/patches`)).json).toMatchObject([
      { identifier: ' a', tags: { n: 'null', l: '[1,"x"]', o: '{"k":true}' } },
    ])
  })

  test('POST concat takes its flags from the body', async () => {
    const { blobId } = await stored('flags')
    const post = (skip_consistency_check) =>
      call(shared.gateway, '/v1alpha/blobs/concat', {
        method: 'POST',
        headers: { 'content-type': 'application/json' },
        body: JSON.stringify({ ids: [blobId], strict_consistency_check: true, skip_consistency_check }),
      })
    expect((await post(null)).text).toBe('flags')
    expect((await post(true)).reason).toBe('INVALID_CONSISTENCY_CHECK')
  })
})
