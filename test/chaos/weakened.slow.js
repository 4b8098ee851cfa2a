import { execFile } from 'node:child_process'
import { promisify } from 'node:util'
import { expect, test } from 'vitest'
import { scratchFolder } from '../support/cleanup.js'

test.each([
  ['index-sync', /has lost its last \d+ write/],
  ['file-sync', /A power cut damaged/],
  ['folder-sync', /A power cut damaged/],
  ['chain-quorum', /A fork/],
  ['key-quorum', /No order explains/],
])('a chaos run fails with a weakened %s', { timeout: 600_000 }, async (weakening, finding) => {
  const args = [
    'scripts/chaos/run.js',
    '--seed',
    '1',
    '--peers',
    '4',
    '--minutes',
    '3',
    '--weaken',
    weakening,
  ]
  const env = { ...process.env, TMPDIR: scratchFolder() }
  const { code, stdout } = await promisify(execFile)(process.execPath, args, { env }).catch((error) => error)
  const verdict = stdout.slice(stdout.indexOf('FAILED'))
  console.log(verdict.slice(0, 300))
  expect({ code, verdict }).toEqual({ code: 1, verdict: expect.stringMatching(finding) })
})
