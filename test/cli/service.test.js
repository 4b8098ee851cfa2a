// What nohup, systemd and containers give a process, and take from it.
import { spawn, spawnSync } from 'node:child_process'
import { once } from 'node:events'
import { existsSync, readdirSync, readFileSync, statSync } from 'node:fs'
import { join } from 'node:path'
import { describe, expect, onTestFinished, test } from 'vitest'
import { processName } from '../../src/base/processes.ts'
import { Draft } from '../../src/files/local/draft.ts'
import { foundNetwork } from '../../src/peer/founding.ts'
import { writeTree } from '../files/support.js'
import { scratchFolder } from '../support/cleanup.js'
import { holdfast, MAIN } from '../support/cli.js'

const PATIENTLY = { timeout: 60_000 }
const works = (...command) => spawnSync(command[0], command.slice(1)).status === 0
const endpointOf = (dir) => JSON.parse(readFileSync(join(dir, 'api.json')))

/** Runs a new peer through a shell script, in which `$START` starts it. Resolves once it serves. */
async function startBy(script, prepare = () => undefined) {
  const [dir, work] = [scratchFolder(), scratchFolder()]
  await foundNetwork({ dir, shards: 4 })
  const env = { PATH: process.env.PATH, START: `${process.execPath} ${MAIN} --dir ${dir} start --api-port 0` }
  const child = spawn('sh', ['-c', script], { env, cwd: work })
  const exited = once(child, 'exit').then(([code, signal]) => code ?? signal)
  onTestFinished(() => void child.kill('SIGKILL'))
  prepare(child)
  await expect.poll(() => existsSync(join(dir, 'api.json')), PATIENTLY).toBe(true)
  const expectToStore = async () => {
    const { stdout: id } = await holdfast(['--dir', dir, 'put', '-'], { input: 'still here' })
    expect((await holdfast(['--dir', dir, 'get', id])).stdout).toBe('still here')
  }
  return { dir, child, exited, expectToStore, log: () => readFileSync(join(work, 'log'), 'utf8') }
}

describe.runIf(process.platform === 'linux')('a peer', () => {
  test('under nohup outlives a hang-up and log rotation, and keeps its token out of the log', async () => {
    const { dir, child, exited, expectToStore, log } = await startBy('umask 0; exec nohup $START >log 2>&1')
    for (const signal of ['SIGHUP', 'SIGUSR1', 'SIGUSR2', 'SIGHUP']) child.kill(signal)
    await expectToStore()
    expect(log()).toMatch(/holdfast dashboard[^]*the peer is running/)
    expect(log()).not.toMatch(new RegExp(`${endpointOf(dir).token}|Debugger`))
    const open = readdirSync(join(dir, 'index')).filter(
      (name) => /\.log$/.test(name) && statSync(join(dir, 'index', name)).mode & 0o077,
    )
    expect(open).toEqual([])
    child.kill()
    expect(await exited).toBe(0)
  })

  test.each([
    [
      'whose output is closed',
      'exec $START <&-',
      (child) => [child.stdout.destroy(), child.stderr.destroy()],
    ],
    [
      'whose output is full, in a folder that is gone',
      'mkdir a; cd a; rmdir ../a; exec $START >/dev/full 2>&1',
    ],
  ])('%s serves, and stops cleanly', async (_, script, prepare) => {
    const { child, exited, expectToStore } = await startBy(script, prepare)
    await expectToStore()
    child.kill()
    expect(await exited).toBe(0)
  })

  test.runIf(works('script', '-V'))(
    'in a terminal shows its token, and stops cleanly when that closes',
    async () => {
      const { dir, child, log } = await startBy('exec script -qfc "exec $START" log')
      await expect.poll(log, PATIENTLY).toContain(`#token=${endpointOf(dir).token}`)
      child.kill('SIGKILL')
      await expect.poll(() => readdirSync(dir).join(), PATIENTLY).not.toMatch(/api\.json|open-by/)
    },
  )

  const CONTAINER = 'unshare --map-user=54321 --map-group=54321 --pid --kill-child=SIGTERM --mount-proc'
  test.runIf(works('sh', '-c', `${CONTAINER} true`))(
    'as pid 1, of a user with no home, takes commands and stops',
    async () => {
      const { dir, child, expectToStore } = await startBy(`exec ${CONTAINER} $START`)
      expect(endpointOf(dir).pid).toBe(1)
      await expectToStore()
      child.kill('SIGKILL')
      await expect.poll(() => readdirSync(dir).join(), PATIENTLY).not.toMatch(/api\.json|open-by/)

      const env = { PATH: process.env.PATH }
      const homeless = spawnSync('sh', ['-c', `${CONTAINER} ${process.execPath} ${MAIN} status`], { env })
      expect(String(homeless.stderr)).toMatch(/no home folder; give --dir/)
    },
  )
})

/** Its standard error is never read. */
async function exitOfScript(script) {
  const child = spawn(process.execPath, ['--input-type=module', '-e', script], { cwd: join(MAIN, '..') })
  onTestFinished(() => void child.kill('SIGKILL'))
  return (await once(child, 'exit'))[0]
}

test('a log that nobody reads neither holds the peer up nor fills its memory', async () => {
  const script = `const log = (await import('./logger.js')).stderrLogger('info')
    for (let line = 0; line < 20_000; line++) log.error('x'.repeat(1000))
    process.exit(process.stderr.writableLength < 2e6 ? 0 : 3)`
  expect(await exitOfScript(script)).toBe(0)
})

test('a stop that hangs is given up', async () => {
  const script = `const { becomeService } = await import('./service.js')
    const real = setTimeout
    globalThis.setTimeout = (callback, ms) => real(callback, ms / 1000)
    real(() => process.exit(3), 5000)
    becomeService(AbortSignal.abort())`
  expect(await exitOfScript(script)).toBe(1)
})

test.runIf(process.platform === 'linux')(
  'a download resumes though its old pid is in use again',
  async () => {
    const draftOf = (pid) => Draft.open(writeTree(scratchFolder(), { pid }))
    await expect(draftOf(processName(process.ppid))).rejects.toMatchObject({ code: 'BUSY' })
    await expect(draftOf(`${processName(process.ppid)}1`)).resolves.toBeInstanceOf(Draft)
  },
)
