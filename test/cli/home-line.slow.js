import { cpSync, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { expect, onTestFinished, test } from 'vitest'
import { NAMED_LINES } from '../../src/devnet/line/spec.ts'
import { startGateway } from '../../src/gateway/gateway.ts'
import { snapshot } from '../files/support.js'
import { scratchFolder, stoppedAfterTest } from '../support/cleanup.js'
import { holdfast, holdfastDaemon, holdfastJson } from '../support/cli.js'
import { digest, seededBytes } from '../support/data.js'
import { joinAsClient } from '../support/devnet.js'
import { timedOnLine } from '../support/line.js'

const { cable } = NAMED_LINES
const PROGRESS = /\d+% .* of .*\/s .* left/
/** Longer than a connection may be silent, and than a call's deadline. */
const SLEEP_MS = 45_000

test("the README's put and get carry a real folder from behind cable into ten processes", async () => {
  const [dir, work] = [scratchFolder(), scratchFolder()]
  const [photos, again] = [join(work, 'photos'), join(work, 'photos-again')]
  for (const name of ['docs', 'protocols', 'src', 'test'])
    cpSync(new URL(`../../${name}`, import.meta.url), join(photos, name), { recursive: true })
  const devnet = await holdfastDaemon(scratchFolder(), 'devnet', '--peers', '10', '--processes', '10')
  const client = await joinAsClient(devnet, { dir, line: 'cable' })
  await stoppedAfterTest(startGateway(client.runtime, { port: 0 }))
  const run = (...args) => holdfastJson(dir, ...args)

  const { id, size } = await timedOnLine('put', cable.upload, () => run('put', `${photos}/`, '--encrypt'))
  await timedOnLine('get', cable.download, () => run('get', id, '-o', `${again}/`), size)
  expect(snapshot(again)).toEqual(snapshot(photos))
  const { up, down } = client.emulatedLine
  expect(Math.min(up.carried, down.carried)).toBeGreaterThan(size)
}, 600_000)

test('a put and a get under caps of 100 kB/s go on after their peer has slept', async () => {
  const [dir, work] = [scratchFolder(), scratchFolder()]
  const devnet = await holdfastDaemon(scratchFolder(), 'devnet', '--peers', '4')
  const caps = ['--max-upload', '100kB/s', '--max-download', '100kB/s']
  const { pid } = await holdfastDaemon(dir, 'start', '--client', '--join', devnet.invite, ...caps)
  const [input, output] = [seededBytes(1_000_000, 'in'), seededBytes(5_000_000, 'out')]
  const other = await joinAsClient(devnet)
  const { id } = await other.put(output)
  writeFileSync(join(work, 'input'), input)

  let ended = 0
  const commands = [
    ['put', join(work, 'input')],
    ['get', id, '-o', join(work, 'output')],
  ].map((args) => holdfast(['--dir', dir, ...args]).finally(() => ended++))
  await sleep(8000)
  process.kill(pid, 'SIGSTOP')
  onTestFinished(() => void process.kill(pid, 'SIGCONT'))
  await sleep(SLEEP_MS)
  expect(ended).toBe(0)
  process.kill(pid, 'SIGCONT')

  const [put, get] = await Promise.all(commands)
  expect([put, get]).toMatchObject([{ code: 0 }, { code: 0, stderr: expect.stringMatching(PROGRESS) }])
  expect(digest(readFileSync(join(work, 'output')))).toBe(digest(output))
  expect(digest(await other.getBytes(put.stdout))).toBe(digest(input))
}, 600_000)
