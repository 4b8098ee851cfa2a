import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { expect, test } from 'vitest'
import { MiB } from '../../src/base/bytes.ts'
import { scratchFolder } from '../support/cleanup.js'
import { holdfast, holdfastDaemon, holdfastJson } from '../support/cli.js'
import { digest, seededBytes } from '../support/data.js'

test('keys work from the command line and over HTTP', async () => {
  const dir = scratchFolder()
  const { api, token } = await holdfastDaemon(dir, 'devnet', '--peers', '4')
  const run = (args, input) => holdfast(['--dir', dir, ...args], { input })
  const { writeToken, readToken } = await holdfastJson(dir, 'kv', 'create', '--size', '8MiB')
  const tokenFile = join(scratchFolder(), 'token')
  writeFileSync(tokenFile, `${writeToken}\n`)

  const binary = seededBytes(300_000)
  const odd = '../a b/%2F?é&=+#'
  const { stdout: fileId } = await run(['put', '-'], 'the file itself')
  await Promise.all([
    holdfastJson(dir, 'kv', 'put', `@${tokenFile}`, odd, 'odd'),
    holdfastJson(dir, 'kv', 'put', writeToken, 'files/latest', fileId),
    run(['kv', 'put', writeToken, 'binary'], binary),
  ])
  expect(await holdfastJson(dir, 'kv', 'get', readToken, odd)).toEqual({ key: odd, value: 'odd' })
  expect(digest((await run(['kv', 'get', readToken, 'binary'])).bytes)).toBe(digest(binary))
  expect((await run(['get', `${readToken}/files/latest`])).stdout).toBe('the file itself')
  await holdfastJson(dir, 'kv', 'delete', writeToken, odd)
  expect((await run(['kv', 'ls', readToken])).stdout).toBe('binary\nfiles/latest')
  expect((await run(['kv', 'status', writeToken])).stdout).toContain(readToken)

  for (const [args, input, reason] of [
    [['kv', 'get', readToken, odd], undefined, 'no such key'],
    [['kv', 'put', readToken, 'k', 'v'], undefined, 'write token'],
    [['kv', 'put', writeToken, 'k'], new Uint8Array(4 * MiB + 1), 'at most 4194304 bytes'],
    [['kv', 'ls', writeToken.slice(0, -1)], undefined, 'checksum'],
    [['get', `${readToken}/binary`], undefined, 'no file id'],
  ]) {
    const { code, stderr } = await run(args, input)
    expect({ code, stderr }).toEqual({ code: 1, stderr: expect.stringContaining(reason) })
    expect(stderr).not.toMatch(/hf1[wr][\w-]{8}/)
  }

  const headers = { authorization: `Bearer ${token}`, 'holdfast-bucket': writeToken }
  const call = (method, path, more) => fetch(`${api}/v1/kv${path}`, { method, headers, ...more })
  expect((await call('PUT', '/value?key=empty', { body: '' })).status).toBe(200)
  const empty = await call('GET', '/value?key=empty')
  expect([empty.status, await empty.text()]).toEqual([200, ''])
  expect((await call('GET', '/keys', { headers: { 'holdfast-bucket': readToken } })).status).toBe(401)
  expect((await call('GET', '/keys', { headers: { authorization: headers.authorization } })).status).toBe(400)
  expect(await (await call('POST', '')).json()).toMatchObject({ writeToken: expect.stringMatching(/^hf1w/) })
  expect(await holdfastJson(dir, 'kv', 'extend', writeToken, '--epochs', '5')).toEqual({
    endEpoch: 35,
    size: 8 * MiB,
  })
  expect((await run(['kv', 'buckets'])).stdout.split('\n')).toContain(writeToken)
  expect((await call('GET', '', { headers: {} })).status).toBe(401)
  expect((await call('POST', '/bucket/forget')).status).toBe(200)
  expect(await (await call('GET', '')).text()).not.toContain(writeToken)
  expect((await call('DELETE', '/bucket')).status).toBe(200)
  expect(await (await call('GET', '/keys')).text()).toContain('EXPIRED')
})
