#!/usr/bin/env node
import { CommanderError } from 'commander'
import { HoldfastError, systemCode, toError } from '../base/errors.ts'
import { parseWithDashedIds } from './dashed-ids.ts'
import { wantsJson } from './invocation.ts'
import { buildProgram } from './program.ts'
import { printable } from './text.ts'

const Exit = { failed: 1, wrongUsage: 2 }

// A reader such as `head` has seen enough.
process.stdout.on('error', (error) => process.exit(systemCode(error) === 'EPIPE' ? 0 : Exit.failed))
// Work goes on when nobody takes its progress.
process.stderr.on('error', () => undefined)

const program = buildProgram()
try {
  await parseWithDashedIds(program, process.argv)
} catch (thrown) {
  if (thrown instanceof CommanderError) process.exitCode = thrown.exitCode === 0 ? 0 : Exit.wrongUsage
  else {
    const code = thrown instanceof HoldfastError ? thrown.code : 'INTERNAL'
    const { message } = toError(thrown)
    console.error(
      wantsJson(program)
        ? JSON.stringify({ error: { code, message } })
        : `holdfast: ${printable(message)} (${code})`,
    )
    if (process.env.HOLDFAST_DEBUG) console.error(thrown)
    process.exitCode = Exit.failed
  }
}
