import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { afterEach, describe, expect, test, vi } from 'vitest'
import { byteRange, byteSize, duration } from '../../src/cli/arguments.ts'
import { buildProgram } from '../../src/cli/program.ts'
import { progressBar, withProgress } from '../../src/cli/progress.ts'
import { safetyOf } from '../../src/files/safety.ts'
import { healthOfPart } from '../../src/ledger/health.ts'
import { scratchFolder } from '../support/cleanup.js'

afterEach(() => {
  vi.unstubAllEnvs()
  vi.unstubAllGlobals()
  vi.useRealTimers()
})

test('sizes, durations and ranges are read as people type them', () => {
  expect(['10GB', '1.5 GiB', ' 2k ', '7', '12 bytes'].map(byteSize)).toEqual([
    1e10,
    1.5 * 2 ** 30,
    2000,
    7,
    12,
  ])
  expect(['2h', '1h 30m', '10 minutes', '1.5D', '250ms'].map(duration)).toEqual([
    7.2e6, 5.4e6, 6e5, 1.296e8, 250,
  ])
  expect(['0-1023', '1KiB-'].map(byteRange)).toEqual([{ start: 0, end: 1024 }, { start: 1024 }])
  for (const text of ['', '1,5GB', '-1', 'lots', '99999999PB'])
    expect(() => byteSize(text)).toThrow(/like 500MB/)
  for (const text of ['', '5', '2 fortnights', '1h 30']) expect(() => duration(text)).toThrow(/like 30s/)
  for (const text of ['5', '9-3', '-']) expect(() => byteRange(text)).toThrow(/like 0-1023/)
})

test('every command has examples in its help', () => {
  const leaves = (command) => (command.commands.length > 0 ? command.commands.flatMap(leaves) : [command])
  const without = leaves(buildProgram()).filter((command) => {
    let help = ''
    command.configureOutput({ writeOut: (text) => (help += text) }).outputHelp()
    return !/Examples?:/.test(help)
  })
  expect(without.map((command) => command.name())).toEqual([])
})

test('a count of pieces is put in words', () => {
  const levelOf = (holders) => safetyOf(healthOfPart([...holders], { wanted: 10, needed: 4 }, [])).level
  const levels = ['abcdefghij', 'abcdefg', 'abcd', 'aaaaaaabbb', 'abc'].map(levelOf)
  expect(levels).toEqual(['safe', 'degraded', 'at-risk', 'at-risk', 'unreadable'])
})

describe('progress', () => {
  const quarter = { done: 25 * 2 ** 20, total: 100 * 2 ** 20, rate: 2 ** 20, remainingMs: 75_000 }

  /** What is written while these reports come, so many milliseconds apart. */
  async function shownOf(isTTY, apartMs, reports) {
    let shown = ''
    vi.useFakeTimers()
    vi.stubGlobal('process', { ...process, env: {}, stderr: { isTTY, write: (text) => (shown += text) } })
    await withProgress('bar', async (onProgress) => {
      for (const progress of reports) {
        onProgress(progress)
        vi.advanceTimersByTime(apartMs)
      }
    })
    return shown
  }

  test('shows share, rate and time left, within the terminal', () => {
    expect(progressBar(quarter, 70)).toBe('██░░░░░░  25%  25.0 MiB of 100.0 MiB  1.0 MiB/s  1m 15s left')
    expect(progressBar(quarter, 20)).toHaveLength(19)
    expect(progressBar({ done: 2048, rate: 1024 }, 80)).toBe('2.0 KiB  1.0 KiB/s')
    expect(progressBar({ ...quarter, waiting: true }, 80)).toMatch(/100\.0 MiB {2}waiting for the network$/)
  })

  test('is a bar on a terminal, which goes at the end', async () => {
    expect(await shownOf(true, 100, [quarter])).toMatch(/█.*25%.*1\.0 MiB\/s.*\r.\[K$/s)
  })

  test('is a line now and then elsewhere, and at once when a wait begins or ends', async () => {
    const going = 'holdfast: 25%  25.0 MiB of 100.0 MiB  1.0 MiB/s  1m 15s left\n'
    const waiting = 'holdfast: 25%  25.0 MiB of 100.0 MiB  waiting for the network\n'
    expect(await shownOf(false, 100, [quarter, quarter])).toBe('')
    expect(await shownOf(false, 60_000, [quarter])).toBe(going)
    expect(await shownOf(false, 100, [quarter, { ...quarter, waiting: true }, quarter])).toBe(waiting + going)
  })
})

describe('settings', () => {
  /** The options that a command would run with. */
  async function optionsOf(config, ...args) {
    const dir = scratchFolder()
    writeFileSync(join(dir, 'config.json'), config)
    const program = buildProgram()
    const command = program.commands.find((each) => each.name() === args[0]).action(() => undefined)
    await program.parseAsync(['--dir', dir, ...args], { from: 'user' })
    return command.opts()
  }

  test('flags beat the environment, which beats the file', async () => {
    const config =
      '{ "capacity": "1GB", "apiPort": 1, "open_publisher": true, "listen": ["a", "b"], "epochs": 7 }'
    vi.stubEnv('HOLDFAST_API_PORT', '2')
    vi.stubEnv('HOLDFAST_CAPACITY', '"2 GB"')
    expect(await optionsOf(config, 'start', '--api-port', '3')).toEqual({
      apiPort: 3,
      capacity: 2e9,
      openPublisher: true,
      listen: ['a', 'b'],
    })
    expect(await optionsOf(config, 'start', '--no-open-publisher', '--listen', 'c')).toMatchObject({
      openPublisher: false,
      listen: ['c'],
    })
    expect(await optionsOf(config, 'put', 'x')).toEqual({ epochs: 7 })
  })

  test('a file is read however an editor saved it', async () => {
    const text = '\ufeff{\r\n  // a week\r\n  "epochs": " 7 ",\r\n}\r\n'
    for (const bytes of [
      Buffer.from(text),
      Buffer.from(text, 'utf16le'),
      Buffer.from(text, 'utf16le').swap16(),
    ])
      expect(await optionsOf(bytes, 'put', 'x')).toEqual({ epochs: 7 })
  })

  test.each([
    ['{ "capacty": 1 }', /unknown key "capacty"; did you mean "capacity"/],
    ['{ "capacity": "lots" }', /"capacity" in .* cannot be "lots". Give a size/],
    ['{ "client": "maybe" }', /true or false/],
    ['{ "api-port": 1, "apiPort": 2 }', /"api-port" twice/],
    ['{\n"a": 1\n"b": 2 }', /line 3/],
    ['[]', /one object/],
  ])('%s is refused with its cause', async (config, cause) => {
    await expect(optionsOf(config, 'start')).rejects.toThrow(cause)
  })
})
