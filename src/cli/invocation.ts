import { existsSync } from 'node:fs'
import { isAbsolute, join, resolve } from 'node:path'
import type { Command } from 'commander'
import { ensure } from '../base/errors.ts'
import { interruption } from './ending.ts'

// It fails to load for a user that has no home, as in a container.
const usualDir = await import('env-paths').then(
  ({ default: envPaths }) => envPaths('holdfast', { suffix: '' }).data,
  () => '',
)

/** Adds one group of commands. */
export type Commands = (program: Command) => void

/** What every command gets from the global options. */
export interface Invocation {
  dir: string
  json: boolean
  /** Fires on Ctrl-C or SIGTERM. A second one ends the process at once. */
  signal: AbortSignal
  /** Prints the result: `value` with `--json`, and otherwise `text`. */
  print(value: unknown, text: string): void
}

export function invocationOf(command: Command): Invocation {
  const json = wantsJson(command)
  return {
    // Some commands need none.
    get dir() {
      return dirOf(command)
    },
    json,
    signal: interruption(),
    print(value, text) {
      if (json || text !== '') console.log(json ? JSON.stringify(value) : text)
    },
  }
}

export function wantsJson(command: Command): boolean {
  return command.optsWithGlobals<{ json?: boolean }>().json === true
}

export function dirOf(command: Command): string {
  const { dir } = command.optsWithGlobals<{ dir?: string }>()
  ensure(
    Boolean(dir) || isAbsolute(usualDir),
    'INVALID_DIR',
    'This user has no home folder; give --dir, or set HOLDFAST_DIR',
  )
  return resolve(dir || usualDir)
}

export function isDevnetFolder(dir: string): boolean {
  return existsSync(join(dir, 'devnet.json'))
}
