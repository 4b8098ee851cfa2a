import { once } from 'node:events'
import { createServer } from 'node:http'
import { afterAll, beforeAll, expect, onTestFinished, test } from 'vitest'
import { dashboardLink } from '../../src/gateway/endpoint.ts'
import { sharedNetwork } from '../files/network.js'
import { writeTree } from '../files/support.js'
import { scratchFolder } from '../support/cleanup.js'
import { collect, seededBytes } from '../support/data.js'
import { launchChromium } from './chromium.js'

const shared = sharedNetwork({ peers: 10 })
let browser
beforeAll(async () => (browser = await launchChromium()))
afterAll(() => browser?.close())

async function open(url = dashboardLink(shared.gateway)) {
  const page = await browser.newPage()
  onTestFinished(() => page.close())
  const [faults, origins] = [[], new Set()]
  page.on('pageerror', (error) => faults.push(error.message))
  page.on('console', (message) => message.type() === 'error' && faults.push(message.text()))
  page.on('request', (request) => origins.add(new URL(request.url()).origin))
  await page.goto(url)
  const shows = (selector, text) => expect.poll(() => page.locator(selector).textContent()).toMatch(text)
  return { page, faults, origins, shows }
}

const storedAs = async (name) =>
  (await collect(shared.net.peers[0].list())).find((file) => file.name === name)

test('a page of an encrypted site keeps its own styles, and tells nobody its address', async () => {
  const asked = []
  const outside = createServer((request, response) => response.end(void asked.push(request.url)))
  await once(outside.listen(0, '127.0.0.1'), 'listening')
  onTestFinished(() => void outside.close())
  const away = `http://127.0.0.1:${outside.address().port}`
  const site = writeTree(scratchFolder(), {
    'site.css': 'p { color: rgb(1, 2, 3) }',
    'index.html': `<meta name="referrer" content="unsafe-url"><meta http-equiv="refresh" content="0; url=${away}/refresh">
      <link rel="stylesheet" href="site.css"><link rel="stylesheet" href="${away}/style"><p>text</p>
      <img src="${away}/image"><iframe src="${away}/frame"></iframe><script>fetch('${away}/' + location)</script>
      <a href="${away}/link">link</a>`,
  })
  const { id } = await shared.client.putPath(site, { encrypt: true })
  const { page } = await open(`${shared.gateway.api}/v1/blobs/${id}/`)
  expect(await page.evaluate("getComputedStyle(document.querySelector('p')).color")).toBe('rgb(1, 2, 3)')
  expect(asked).toEqual([])
  const [[{ url, headers }]] = await Promise.all([once(outside, 'request'), page.click('a')])
  expect([url, headers.referer]).toEqual(['/link', undefined])
})

test('shows the peer, the committee and the key space, from its own assets alone', async () => {
  const { page, faults, origins, shows } = await open()
  await shows('#health', /Healthy/)
  await shows('#credits', /1,000 staked/)
  await shows('#disk', /held for others/)
  await shows('#traffic', /out · .* in/)
  await shows('#epoch', /^0 /)
  expect(await page.locator('#committee tbody tr').count()).toBe(10)
  expect((await page.locator('#map .peer').allTextContents()).sort()).toEqual(
    shared.net.peers.map(({ id }) => id).sort(),
  )
  expect(page.url()).not.toContain(shared.gateway.token)
  expect([faults, [...origins]]).toEqual([[], [shared.gateway.api]])
})

test('without the token it shows the public view, and takes a pasted one', async () => {
  const { page, shows } = await open(shared.gateway.api)
  await shows('#committee-size', /10 members/)
  expect(await page.locator('#credits').isVisible()).toBe(false)
  await page.fill('#token', 'wrong')
  await page.click('text=Unlock')
  await page.locator('#refused').waitFor()
  await page.fill('#token', ` "${shared.gateway.token}" `)
  await page.click('text=Unlock')
  await shows('#credits', /balance/)
})

test('stores a dropped file and folder, and shows their pieces and blocks', async () => {
  const { page, faults, shows } = await open()
  const name = '<img src=x onerror=alert(1)>.txt'
  const root = writeTree(scratchFolder(), { [name]: 'dropped', 'album/a/"b".txt': 'inside' })
  await page.check('#encrypt')
  const session = await page.context().newCDPSession(page)
  const data = { items: [], files: [`${root}/${name}`, `${root}/album`], dragOperationsMask: 1 }
  const { x, y } = await page.locator('#drop').boundingBox()
  for (const type of ['dragEnter', 'dragOver', 'drop'])
    await session.send('Input.dispatchDragEvent', { type, x: x + 9, y: y + 9, data })
  await shows('#files tr:has-text("onerror")', /encrypted.*10\/10safe/)
  await shows('#files tr:has-text("album/")', /10\/10/)
  await shows('#blocks', /blobs\.publish/)
  const read = async (file, path) =>
    Buffer.from(await shared.client.getBytes((await storedAs(file)).id, { path })).toString()
  expect([await read(name), await read('album', 'a/"b".txt')]).toEqual(['dropped', 'inside'])
  expect([await page.locator('#files img').count(), faults]).toEqual([0, []])
})

test('says why an upload failed', async () => {
  const { page, shows } = await open()
  await page.fill('#epochs', '5000')
  await page.setInputFiles('#picker', { name: 'late.txt', mimeType: 'text/plain', buffer: Buffer.from('x') })
  await shows('#uploads', /late\.txt was not stored: .*epochs/)
})

test('shows repairs and a missing holder as they happen', async () => {
  const { net } = shared
  await net.peers[0].put(seededBytes(50_000), { name: 'watched' })
  await net.settle()
  const { shows } = await open()
  await shows('#files tr:has-text("watched")', /10\/10/)
  await net.damage(0, { fraction: 1, how: 'flip' })
  await net.settle()
  await shows('#repairs', /blobs.*1 piece/)
  await net.stopPeer(9)
  await shows('#files tr:has-text("watched")', /9\/10degraded/)
  for (const index of [6, 7, 8]) await net.stopPeer(index)
  await shows('#health', /Too few members/)
  for (const index of [6, 7, 8, 9]) await net.startPeer(index)
})

/** Runs in a page that should have no access, and reports what it could reach. */
async function probe(api, token) {
  const attempt = async (work) =>
    Promise.resolve()
      .then(work)
      .then(
        (value) => value ?? 'nothing',
        () => 'blocked',
      )
  return {
    kept: await attempt(() => sessionStorage.getItem('holdfast-token')),
    peer: await attempt(
      async () => (await fetch(`${api}/v1/peer`, { headers: { authorization: `Bearer ${token}` } })).status,
    ),
    network: await attempt(async () => (await fetch(`${api}/v1/network`)).status),
    status: await attempt(async () => (await fetch(`${api}/status`)).text()),
  }
}

test("a stored page runs, but reaches neither the tab's token nor the operator's routes", async () => {
  const { api, token } = shared.gateway
  const script = `(${probe})('${api}', '${token}').then((found) => (document.title = JSON.stringify(found)))`
  const { id } = await shared.client.put(`<script>${script}</script>`, { contentType: 'text/html' })
  const { page } = await open()
  expect(await page.evaluate(`(${probe})('${api}', '${token}')`)).toEqual({
    kept: token,
    peer: 200,
    network: 200,
    status: 'OK',
  })
  await page.goto(`${api}/v1/blobs/${id}`)
  await expect
    .poll(() => page.title())
    .toBe(JSON.stringify({ kept: 'blocked', peer: 'blocked', network: 'blocked', status: 'OK' }))
})

test("a page of another origin reaches only Walrus's routes", async () => {
  const server = createServer((_request, response) => response.end('elsewhere')).listen(0, '127.0.0.1')
  onTestFinished(() => server.close())
  await once(server, 'listening')
  const { page } = await open(`http://127.0.0.1:${server.address().port}`)
  const found = await page.evaluate(`(${probe})('${shared.gateway.api}', '${shared.gateway.token}')`)
  expect(found).toEqual({ kept: 'nothing', peer: 'blocked', network: 'blocked', status: 'OK' })
})
