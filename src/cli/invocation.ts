import { existsSync } from 'node:fs'
import { join, resolve } from 'node:path'
import type { Command } from 'commander'
import envPaths from 'env-paths'
import { HoldfastError } from '../base/errors.ts'
import { Scope } from '../base/signals.ts'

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
  const { json = false } = command.optsWithGlobals<{ json?: boolean }>()
  return {
    dir: dirOf(command),
    json,
    signal: interruption(),
    print(value, text) {
      if (json || text !== '') console.log(json ? JSON.stringify(value) : text)
    },
  }
}

export function dirOf(command: Command): string {
  return resolve(command.optsWithGlobals<{ dir?: string }>().dir || envPaths('holdfast', { suffix: '' }).data)
}

export function isDevnetFolder(dir: string): boolean {
  return existsSync(join(dir, 'devnet.json'))
}

export function interruption(): AbortSignal {
  const scope = new Scope()
  for (const name of ['SIGINT', 'SIGTERM'] as const) {
    process.once(name, () => scope.close(new HoldfastError('ABORTED', 'Interrupted')))
  }
  return scope.signal
}
