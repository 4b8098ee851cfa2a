import { spawn } from 'node:child_process'
import { once } from 'node:events'
import fs from 'node:fs'
import { createServer as createHttpServer } from 'node:http'
import { connect, createServer } from 'node:net'
import { join } from 'node:path'
import { describe, expect, onTestFinished, test } from 'vitest'
import { ApiClient } from '../../src/cli/api-client.ts'
import { startGateway } from '../../src/gateway/gateway.ts'
import { createPeer } from '../../src/index.ts'
import { foundNetwork } from '../../src/peer/founding.ts'
import { repairFolder } from '../../src/peer/repair.ts'
import { sharedNetwork } from '../files/network.js'
import { writeTree } from '../files/support.js'
import { call } from '../gateway/support.js'
import { scratchFolder, stoppedAfterTest } from '../support/cleanup.js'
import { holdfast } from '../support/cli.js'

const shared = sharedNetwork()
const run = (args, options) => holdfast(['--dir', shared.net.dirOf(0), ...args], options)
const reach = (dir) => ApiClient.connect({ dir, signal: new AbortController().signal })

describe('a put', () => {
  test("leaves out peers' and devnets' folders, says so, and keeps what only looks like one", async () => {
    const home = writeTree(scratchFolder(), {
      'app/holdfast.json': '{}',
      'app/devnet.json': '{}',
      'net/devnet.json': '{"seed":"secret"}',
      'net/treasury/x': '',
      'imported/identity.key': 'secret',
    })
    await foundNetwork({ dir: join(home, 'app', 'peer') })
    const skipped = []
    const { id } = await shared.client.putPath(home, { onSkipped: (path) => skipped.push(path) })
    const paths = (await shared.client.entries(id, { recursive: true })).map(({ path }) => path)
    expect(paths).toEqual(['app', 'app/devnet.json', 'app/holdfast.json'])
    expect(skipped).toEqual(['app/peer', 'imported', 'net'].map((path) => join(home, path)))
    const { stdout, stderr } = await run(['put', home, '--encrypt'])
    expect(await shared.client.entries(stdout, { recursive: true })).toHaveLength(3)
    expect(stderr).toMatch(/left out .*app.peer, which is a Holdfast data folder/)
  })

  test('refuses a data folder and its parts, also through a link', async () => {
    const [dir, link] = [shared.net.dirOf(1), join(scratchFolder(), 'link')]
    fs.symlinkSync(join(dir, 'index'), link)
    for (const path of [dir, join(dir, '..'), join(dir, '../..'), join(dir, 'identity.key'), link])
      await expect(shared.client.putPath(path), path).rejects.toMatchObject({
        code: 'INVALID_INPUT',
        message: expect.stringMatching(/data folder.*identity export/),
      })
    await shared.client.putPath(join(writeTree(join(dir, '../..'), { 'notes.txt': 'mine' }), 'notes.txt'))
  })

  test('says that a file is public the first time that it is', async () => {
    const said = async (...flags) => (await run(['put', '-', ...flags], { input: 'text' })).stderr
    expect(await said('--encrypt')).toBe('')
    expect(await said()).toMatch(/is public.*--encrypt/)
    expect(await said()).toBe('')
  })
})

test('a page whose address holds a key may run no script and load nothing from elsewhere', async () => {
  const site = writeTree(scratchFolder(), { 'index.html': '<script></script>', 'a.svg': '<svg/>' })
  const policyOf = async (path) => (await call(shared.gateway, path)).headers['content-security-policy']
  const { id } = await shared.client.putPath(site, { encrypt: true })
  const { id: open } = await shared.client.putPath(site)
  for (const path of [`/v1/blobs/${id}/`, `/v1/blobs/${id}/a.svg`]) {
    expect(await policyOf(path)).toMatch(/^sandbox allow-downloads; default-src 'none';/)
    expect(await policyOf(path)).not.toMatch(/script|\*|http/)
  }
  expect(await policyOf(`/v1/blobs/${open}/`)).toMatch(/allow-scripts/)
})

describe('a command', () => {
  /** Gives its port, and all that it has been sent. */
  async function listening(server, port = 0) {
    const stranger = { heard: '' }
    server.on('connection', (socket) => {
      socket.on('error', () => undefined).on('data', (bytes) => (stranger.heard += bytes))
      onTestFinished(() => void socket.destroy())
    })
    onTestFinished(() => void server.close())
    await once(server.listen(port, '127.0.0.1'), 'listening')
    return Object.assign(stranger, { api: `http://127.0.0.1:${server.address().port}` })
  }
  const answering = (status) => createHttpServer((_, response) => response.writeHead(status).end('{}'))
  const relaying = () =>
    createServer((socket) => {
      const onward = connect(new URL(shared.gateway.api).port, '127.0.0.1').on('error', () => undefined)
      socket.pipe(onward).pipe(socket)
    })

  test.each([
    ['a program that agrees to everything', () => answering(200), 1, /another program/],
    ['a relay to the real peer', relaying, 1, /another program/],
    ['a program that answers as 0.1.0 does', () => answering(404), undefined, /0\.1\.0, restart it/],
  ])('sends no token and no byte to %s', async (_, serve, version, reason) => {
    const stranger = await listening(serve())
    const { token } = shared.gateway
    const endpoint = JSON.stringify({ api: stranger.api, token, pid: process.pid, version })
    const dir = writeTree(scratchFolder(), { 'api.json': endpoint, 'index/LOCK': '' })
    const { code, stderr } = await holdfast(['--dir', dir, 'put', '-', '--encrypt'], { input: 'plaintext' })
    expect({ code, stderr }).toEqual({ code: 1, stderr: expect.stringMatching(reason) })
    expect(stranger.heard).toMatch(/^GET \/v1\/proof /)
    expect(stranger.heard).not.toMatch(new RegExp(`${token}|plaintext`))
  })

  test('sends nothing to what takes the port between two of its requests', async () => {
    const gateway = await startGateway(shared.net.at(2).running, { port: 0 })
    const client = await reach(shared.net.dirOf(2))
    await client.call('GET', '/v1/peer')
    await gateway.stop()
    const stranger = await listening(answering(200), new URL(gateway.api).port)
    await expect(client.call('GET', '/v1/peer')).rejects.toThrow(/another program/)
    expect(stranger.heard).not.toContain(gateway.token)
  })

  test.runIf(process.platform === 'linux')(
    'reaches a peer of 0.1.0, which the kernel vouches for',
    async () => {
      const dir = writeTree(scratchFolder(), { 'index/LOCK': '' })
      const script = `fs.openSync('index/LOCK')
      http.createServer(({ url, headers }, response) =>
        response.writeHead(url === '/v1/peer' ? 200 : 404).end(JSON.stringify(headers))
      ).listen(0, '127.0.0.1', function () { console.log(String(this.address().port)) })`
      const old = spawn(process.execPath, ['-e', script], { cwd: dir })
      onTestFinished(() => void old.kill())
      const api = `http://127.0.0.1:${parseInt(await once(old.stdout, 'data'))}`
      writeTree(dir, { 'api.json': JSON.stringify({ api, token: 'old', pid: old.pid }) })
      expect(await (await reach(dir)).call('GET', '/v1/peer')).toMatchObject({ authorization: 'Bearer old' })

      const { api: taken } = await listening(answering(404))
      writeTree(dir, { 'api.json': JSON.stringify({ api: taken, token: 'old', pid: old.pid }) })
      await expect(reach(dir)).rejects.toThrow(/cannot prove/)
    },
  )

  test('says that an app has the folder open, but not of a copy, nor after a crash', async () => {
    const [dir, copy] = [scratchFolder(), scratchFolder()]
    await foundNetwork({ dir })
    const peer = await stoppedAfterTest(createPeer({ dir }))
    const { stderr } = await holdfast(['--dir', dir, 'status'])
    expect(stderr).toMatch(new RegExp(`Process ${process.pid} has .* open.*embedded peer`))
    const note = fs.readdirSync(dir).find((name) => name.startsWith('open-by'))
    await expect(reach(writeTree(copy, { [note]: '' }))).rejects.toThrow(/No peer runs/)
    await peer.stop()
    await expect(reach(dir)).rejects.toThrow(/No peer runs/)
    // The same pid, in a process that started at another time.
    await expect(reach(writeTree(dir, { [`${note}1`]: '' }))).rejects.toThrow(/No peer runs/)
  })
})

describe.skipIf(process.platform === 'win32')('other users', () => {
  const isOpen = (path) => (fs.statSync(path).mode & 0o077) !== 0
  const openIn = (dir) => fs.readdirSync(dir).filter((name) => isOpen(join(dir, name)))

  test('are shut out of a folder that mkdir made', async () => {
    const dir = scratchFolder()
    fs.chmodSync(dir, 0o755)
    await foundNetwork({ dir })
    expect([isOpen(dir), openIn(dir)]).toEqual([false, []])
  })

  test.each([
    ['start', (dir) => stoppedAfterTest(createPeer({ dir }))],
    ['repair', (dir) => repairFolder(dir, {})],
  ])(
    "are shut out by a %s of an older folder, whose owner's other files stay as they are",
    async (_, use) => {
      const dir = scratchFolder()
      await foundNetwork({ dir })
      writeTree(dir, { 'index.damaged-1/000001.log': '', 'notes.txt': '' })
      for (const name of ['', ...fs.readdirSync(dir)]) fs.chmodSync(join(dir, name), 0o755)
      await use(dir)
      expect([isOpen(dir), openIn(dir)]).toEqual([true, ['notes.txt']])
    },
  )
})
