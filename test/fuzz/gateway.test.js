import { expect, it } from 'vitest'
import { range } from '../../src/base/lists.ts'
import { sharedNetwork } from '../files/network.js'
import { authorized, call } from '../gateway/support.js'
import { storeBelongings } from '../support/belongings.js'
import { scratchFolder } from '../support/cleanup.js'
import { Mutator } from './mutator.js'
import { EFFORT, SEED, shown, withinMemory } from './support.js'

const shared = sharedNetwork({ openPublisher: true })
const mutator = new Mutator(SEED)
const { pick, chance } = mutator.random

const FORM = [
  '--b\r\ncontent-disposition: form-data; name="a"; filename="a"\r\ncontent-type: text/plain\r\n\r\ntext',
  '--b\r\ncontent-disposition: form-data; name="_metadata"\r\n\r\n[{"identifier":"a","tags":{"k":"v"}}]',
  '--b--\r\n',
].join('\r\n')
const HEADERS = {
  range: 'bytes=0-9,-5',
  'if-none-match': '"tag"',
  'if-range': '"tag"',
  accept: 'text/html',
  origin: 'http://localhost',
  'content-type': 'multipart/form-data; boundary=b',
}

const perhapsMutated = (text, odds) => (chance(odds) ? mutator.text(text) : text)
const inHeader = (text) => text.replace(/[^ -~]/g, '?')
const inUrl = (text) =>
  chance(0.1) ? inHeader(text).replaceAll(' ', '+') : encodeURIComponent(text.toWellFormed())

it('every route that needs no token answers mutants without a fault of its own', async () => {
  const { gateway, client } = shared
  const { files, folder } = await storeBelongings(client, { scratch: scratchFolder() })
  const quilt = await call(gateway, '/v1/quilts', {
    method: 'PUT',
    headers: { 'content-type': HEADERS['content-type'] },
    body: FORM,
  })
  const [{ quiltPatchId }] = quilt.json.storedQuiltBlobs
  const { blobId, id: objectId } = quilt.json.blobStoreResult.newlyCreated.blobObject
  const values = [
    ...Object.values(files),
    folder,
    blobId,
    quiltPatchId,
    objectId,
    'a',
    'inner/file.txt',
    '1',
    'true',
  ]
  const value = () => inUrl(perhapsMutated(pick(values), 0.4))

  const { paths } = (await call(gateway, '/openapi.json', { headers: authorized(gateway) })).json
  const routes = Object.entries(paths)
    .flatMap(([path, methods]) =>
      Object.entries(methods).map(([method, route]) => ({ path, method, ...route })),
    )
    .filter(({ path, security }) => security.length === 0 || /^\/v1\/(blobs|quilts)$/.test(path))
  expect(routes.length).toBeGreaterThan(8)

  const statuses = new Set()
  async function ask({ path, method, parameters = [] }) {
    const query = parameters
      .filter((one) => one.in === 'query' && chance(0.3))
      .map(({ name }) => `${name}=${value()}`)
    const url = `${path.replace(/\{.*?\}/g, value)}?${query.join('&')}`
    const headers = Object.fromEntries(
      Object.entries(HEADERS)
        .filter(([name]) => name === 'content-type' || chance(0.3))
        .map(([name, text]) => [name, inHeader(perhapsMutated(text, 0.3))]),
    )
    const body = method === 'put' ? perhapsMutated(FORM, 0.9) : undefined
    // A head that is too long may be cut off with the connection.
    if (url.length + JSON.stringify(headers).length > 15_000) return
    const { status, text } = await call(gateway, url, { method, headers, body })
    statuses.add(status)
    expect(status, `${method} ${shown([url, headers, body])} gave ${text.slice(0, 300)}`).toBeLessThan(500)
  }
  for (const route of range(EFFORT).flatMap(() => routes)) {
    await withinMemory(
      () => route.path,
      () => Promise.all(range(30).map(() => ask(route))),
    )
  }
  expect([...statuses]).toEqual(expect.arrayContaining([200, 400, 404]))
})
