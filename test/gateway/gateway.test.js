import { connect } from 'node:net'
import { text as readText } from 'node:stream/consumers'
import { describe, expect, test } from 'vitest'
import { sharedNetwork } from '../files/network.js'
import { authorized, call, putForm } from './support.js'

const shared = sharedNetwork({ names: ['Store.Example'] })
const get = (path, headers) => call(shared.gateway, path, { headers })
const page = (text) => new Blob([text], { type: 'text/html' })

describe('who may ask', () => {
  test('every route that writes or tells of this peer needs the token', async () => {
    const { paths } = (await get('/openapi.json')).json
    const routes = Object.entries(paths).flatMap(([path, methods]) =>
      Object.entries(methods).map(([method, { security }]) => ({
        path,
        method,
        isOpen: security.length === 0,
      })),
    )
    const guarded = routes.filter(
      ({ path, method }) => /^\/v1\/(peer|files|kv|logs)/.test(path) || ['put', 'delete'].includes(method),
    )
    expect(guarded.length).toBeGreaterThan(15)
    for (const { path, method, isOpen } of guarded) {
      const answer = await call(shared.gateway, path.replace(/\{\w+\}/g, 'x'), {
        method,
        headers: { authorization: 'Bearer wrong' },
      })
      expect([path, answer.status, isOpen]).toEqual([path, 401, false])
    }
  })

  test('a pasted token works', async () => {
    const authorization = Buffer.from(`bearer \ufeff"${shared.gateway.token}" `).toString('latin1')
    expect((await get('/v1/peer', { authorization })).status).toBe(200)
  })

  test('another origin or a rebound name is refused, even with the token', async () => {
    const status = async (path, headers) => (await get(path, authorized(shared.gateway, headers))).status
    for (const path of ['/', '/v1/peer', '/v1/network']) {
      for (const headers of [
        { origin: 'http://other.test' },
        { origin: 'null' },
        { origin: 'http://127.0.0.1:1' },
        { host: 'rebound.test' },
        { host: '127.0.0.1.rebound.test:80' },
      ])
        expect(await status(path, headers)).toBe(403)
      for (const headers of [
        { origin: shared.gateway.api },
        { host: 'localhost:1' },
        { host: '[::1]:1' },
        { host: 'store.example' },
      ])
        expect(await status(path, headers)).toBe(200)
      expect((await get(path)).headers).not.toHaveProperty('access-control-allow-origin')
    }
    expect(await status('/status', { host: 'rebound.test' })).toBe(403)
  })

  test('nothing that is open gives the token away', async () => {
    for (const path of ['/', '/v1/network', '/openapi.json', '/v1/api']) {
      const { status, text } = await get(path)
      expect([status, text.includes(shared.gateway.token)]).toEqual([200, false])
    }
  })
})

describe('folders as sites', () => {
  test('serves index pages, types, listings and redirects', async () => {
    const fields = [
      ['css/site.css', 'p {}'],
      ['index.html', page('home')],
      ['css/ü x.txt', 'odd'],
      ['byte-range', 'a file'],
    ]
    const { id } = (await putForm(shared.gateway, '/v1/folders?encrypt=true', fields)).json
    const site = `/v1/blobs/${id}`
    expect(await get(site)).toMatchObject({ status: 308, headers: { location: `./${id}/` } })
    expect(await get(`${site}/css?v=1`)).toMatchObject({ status: 308, headers: { location: './css/?v=1' } })
    expect(await get(`${site}/`)).toMatchObject({
      text: 'home',
      headers: {
        'content-type': 'text/html',
        'cache-control': 'private, no-store',
        etag: expect.not.stringContaining(id),
        'referrer-policy': 'no-referrer',
      },
    })
    expect(await get(`${site}/css/site.css?v=2`)).toMatchObject({
      text: 'p {}',
      headers: { 'content-type': 'text/css; charset=utf-8' },
    })
    expect((await get(`${site}/css/%C3%BC%20x.txt`, { range: 'bytes=1-' })).text).toBe('dd')
    expect((await get(`${site}/byte-range`)).text).toBe('a file')
    expect((await get(`${site}/css/`)).text).toContain('href="./%C3%BC%20x.txt"')
    expect((await get(`${site}/css`, { accept: 'application/json' })).json).toMatchObject([
      { path: 'site.css' },
      { path: 'ü x.txt' },
    ])
    for (const path of ['none', '../x', '%2e%2e/x']) expect((await get(`${site}/${path}`)).status).toBe(404)
  })

  test('takes escaped paths and empty folders', async () => {
    const name = 'q"r\\%\n'
    const { id } = (
      await putForm(shared.gateway, '/v1/folders?escaped=true', [
        [encodeURIComponent(name), 'x'],
        ['hollow/', ''],
      ])
    ).json
    expect(await shared.client.entries(id)).toMatchObject([
      { path: name, size: 1 },
      { path: 'hollow', type: 'folder' },
    ])
  })

  test('stored pages are sandboxed, and names and types stay text', async () => {
    const name = '<img src=x onerror=alert(1)>\r\nset-cookie: a=b.html'
    const { id } = await shared.client.put('<p>', { name, contentType: 'text/html\r\nset-cookie: a=b' })
    const { headers } = await get(`/v1/blobs/${id}`)
    expect(headers['content-security-policy']).toMatch(/^sandbox (?!.*allow-same-origin)/)
    expect(headers).not.toHaveProperty('set-cookie')
    expect(decodeURIComponent(headers['content-disposition'].split("''")[1])).toBe(name)
    const folder = (await putForm(shared.gateway, '/v1/folders', [['<b>&/<i>', 'x']])).json.id
    for (const path of ['', '%3Cb%3E&/']) {
      const { status, text } = await get(`/v1/blobs/${folder}/${path}`)
      expect([status, /<[bi]>/.test(text)]).toEqual([200, false])
    }
  })
})

test('limits on headers, names, nesting and bodies give a 4xx', async () => {
  expect((await get('/status', { 'x-long': 'x'.repeat(20_000) })).status).toBe(431)
  for (const [path, status] of [
    ['../up', 400],
    ['/absolute', 400],
    ['n'.repeat(2000), 400],
    ['a/'.repeat(300) + 'a', 413],
  ])
    expect(
      (await putForm(shared.gateway, '/v1/folders', [[path, new Blob([new Uint8Array(3_000_000)])]])).status,
    ).toBe(status)
  expect(
    (
      await putForm(shared.gateway, '/v1/folders', [
        ['a', 'x'],
        ['a/b', 'x'],
      ])
    ).status,
  ).toBe(400)
  const post = (body) =>
    call(shared.gateway, '/v1alpha/blobs/concat', {
      method: 'POST',
      headers: { 'content-type': 'application/json' },
      body,
    })
  expect((await post(JSON.stringify({ ids: Array(300).fill('x') }))).status).toBe(400)
  expect((await post('['.repeat(400_000) + ']'.repeat(400_000))).status).toBe(400)
  expect((await get(`/v1/blobs/${'x'.repeat(5000)}`)).status).toBeOneOf([400, 404, 414])
})

test('OpenAPI comes from the schemas', async () => {
  const { openapi, paths } = (await get('/openapi.json')).json
  expect(openapi).toBe('3.1.0')
  expect(paths['/v1/blobs'].put.parameters).toContainEqual(
    expect.objectContaining({ name: 'permanent', in: 'query', required: false }),
  )
  expect(paths['/v1/blobs/{id}/{path}'].get.parameters.map(({ name }) => name)).toEqual(['id', 'path'])
  expect(paths['/v1/peer/transfer'].post.requestBody.content['application/json'].schema.required).toEqual([
    'amount',
    'to',
  ])
})

test("HEAD of a log's events ends, and leaves its connection free", async () => {
  const { id } = await shared.net.peers[0].logs.create({ schema: { type: 'object' } })
  const { hostname: host, port } = new URL(shared.gateway.api)
  const socket = connect({ host, port, signal: AbortSignal.timeout(20_000) })
  const headers = `host: ${host}\r\nauthorization: Bearer ${shared.gateway.token}\r\n`
  socket.write(`HEAD /v1/logs/${id}/events HTTP/1.1\r\n${headers}\r\n`)
  socket.write(`GET /status HTTP/1.1\r\n${headers}connection: close\r\n\r\n`)
  expect(await readText(socket)).toMatch(/text\/event-stream.*\r\n\r\nOK$/s)
})
