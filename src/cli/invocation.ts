import { existsSync } from 'node:fs'
import { join, resolve } from 'node:path'
import type { Command } from 'commander'
import envPaths from 'env-paths'
import { interruption } from './ending.ts'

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
    dir: dirOf(command),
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
  return resolve(command.optsWithGlobals<{ dir?: string }>().dir || envPaths('holdfast', { suffix: '' }).data)
}

export function isDevnetFolder(dir: string): boolean {
  return existsSync(join(dir, 'devnet.json'))
}
