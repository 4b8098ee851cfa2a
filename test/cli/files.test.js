import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { readdirSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import { text } from 'node:stream/consumers'
import { fileURLToPath } from 'node:url'
import { expect, test } from 'vitest'
import { sharedNetwork } from '../files/network.js'
import { snapshot, writeTree } from '../files/support.js'
import { scratchFolder } from '../support/cleanup.js'
import { holdfast, holdfastJson } from '../support/cli.js'
import { digest, seededBytes } from '../support/data.js'

const shared = sharedNetwork()
const run = (args, options) => holdfast(['--dir', shared.net.dirOf(0), ...args], options)
const json = (...args) => holdfastJson(shared.net.dirOf(0), ...args)

test('a folder goes in, is listed, and comes out whole or in part', async () => {
  const root = writeTree(join(scratchFolder(), 'my\u001b[31mfolder'), {
    'a/b.txt': 'hello',
    'c\u001b]0;x\u0007': '',
  })
  const put = await run(['put', `${root}/`])
  const id = put.stdout
  expect(put).toMatchObject({
    code: 0,
    stderr: expect.stringMatching(/^[^\n]* is public[^\n]*$/),
    stdout: (await holdfast(['id', root])).stdout,
  })
  const copy = join(scratchFolder(), 'copy')
  const [saved, part, whole, own, inside] = await Promise.all([
    run(['get', `\ufeff "${id}"\r\n`, '-o', copy]),
    run(['get', `${id}/a/b.txt`, '--range', '1-3']),
    run(['get', id]),
    run(['ls']),
    run(['ls', id, '-r']),
  ])
  expect(saved).toMatchObject({ code: 0, stdout: '', stderr: '' })
  expect(snapshot(copy)).toEqual(snapshot(root))
  expect(part.stdout).toBe('ell')
  expect(whole).toMatchObject({ code: 1, stderr: expect.stringContaining('-o PATH') })
  expect(own.stdout).toMatch(/folder\/ .* blob +\d{4}-\d\d-\d\d \d\d:\d\d +hf1d/)
  expect(inside.stdout).toMatch(/5 B .* a\/b\.txt/)
  expect(own.stdout + inside.stdout).not.toContain('\u001b')
})

test('standard input is encrypted, and a file is overwritten only with --force', async () => {
  const input = seededBytes(2_500_000)
  const id = (await run(['put', '-', '--encrypt'], { input })).stdout
  expect(id).toMatch(/^hf1e/)
  expect(digest((await run(['get', id])).bytes)).toBe(digest(input))
  const path = join(writeTree(scratchFolder(), { mine: 'mine' }), 'mine')
  expect(await run(['get', id, '-o', path])).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('--force'),
  })
  expect(readFileSync(path, 'utf8')).toBe('mine')
  await run(['get', id, '-o', path, '--force'])
  expect(digest(readFileSync(path))).toBe(digest(input))
  expect(readdirSync(join(path, '..'))).toEqual(['mine'])
})

test('--dry-run tells the cost that a put then has, and status says how safe it is', async () => {
  const path = join(writeTree(scratchFolder(), { file: seededBytes(2_000_000, 'cost') }), 'file')
  const allowance = () => shared.net.peers[0].info().credits.allowance
  const before = allowance()
  const { cost, expiresAt } = await json('put', path, '--epochs', '3', '--dry-run')
  expect(allowance()).toBe(before)
  expect(Math.round((Date.parse(expiresAt) - Date.now()) / 86_400_000)).toBe(3)
  const { id } = await json('put', path, '--epochs', '3')
  expect(before - allowance()).toBe(cost)
  await shared.net.settle()
  expect((await run(['status', id])).stdout).toMatch(/^Safe: all 10 pieces .* any 2\./)
})

test('Ctrl-C ends a put that waits for input, in one line', async () => {
  const main = fileURLToPath(new URL('../../dist/cli/main.js', import.meta.url))
  const child = spawn(process.execPath, [main, '--dir', shared.net.dirOf(0), 'put', '-'])
  const ended = Promise.all([text(child.stdout), text(child.stderr), once(child, 'exit')])
  // More than a pipe holds, so the command is reading by the time this is written.
  await new Promise((resolve) => child.stdin.on('error', resolve).write(seededBytes(1_000_000), resolve))
  child.kill('SIGINT')
  expect(await ended).toEqual(['', 'holdfast: Interrupted (ABORTED)\n', [1, null]])
})

test('an id that starts with a dash stays as typed when it is a value or a path', async () => {
  const dashed = `-${'A'.repeat(42)}`
  const { writeToken } = await json('kv', 'create')
  await json('kv', 'put', writeToken, 'latest', dashed)
  const cwd = scratchFolder()
  await run(['kv', 'get', writeToken, 'latest', '-o', dashed], { cwd })
  expect(readdirSync(cwd)).toEqual([dashed])
  expect(readFileSync(join(cwd, dashed), 'utf8')).toBe(dashed)
})
