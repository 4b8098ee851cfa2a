import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { afterEach, describe, expect, test, vi } from 'vitest'
import { byteRange, byteSize, duration } from '../../src/cli/arguments.ts'
import { buildProgram } from '../../src/cli/program.ts'
import { progressLine, withProgress } from '../../src/cli/progress.ts'
import { safetyOf } from '../../src/files/safety.ts'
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
  const levels = [10, 7, 4, 3].map((held) => safetyOf({ held, wanted: 10, needed: 4 }).level)
  expect(levels).toEqual(['safe', 'degraded', 'at-risk', 'unreadable'])
})

describe('progress', () => {
  test('shows share, rate and time left, within the terminal', () => {
    const progress = { done: 25 * 2 ** 20, total: 100 * 2 ** 20 }
    expect(progressLine(progress, 2 ** 20, 70)).toBe(
      '██░░░░░░  25%  25.0 MiB of 100.0 MiB  1.0 MiB/s  1m 15s left',
    )
    expect(progressLine(progress, 2 ** 20, 20)).toHaveLength(19)
    expect(progressLine({ done: 2048 }, 1024, 80)).toBe('2.0 KiB  1.0 KiB/s')
  })

  test.each([true, false])('is drawn only on a terminal (terminal: %s)', async (isTTY) => {
    let drawn = ''
    vi.useFakeTimers()
    vi.stubGlobal('process', { ...process, env: {}, stderr: { isTTY, write: (text) => (drawn += text) } })
    await withProgress(true, async (onProgress) => {
      for (const done of [0, 500]) {
        onProgress({ done, total: 1000 })
        vi.advanceTimersByTime(100)
      }
    })
    expect(drawn).toEqual(isTTY ? expect.stringMatching(/50%.*4\.9 KiB\/s.*\r.\[K$/s) : '')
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
