// How a command's process comes to its end.
import { constants } from 'node:os'
import { isatty } from 'node:tty'
import { HoldfastError } from '../base/errors.ts'
import { onAbort, Scope } from '../base/signals.ts'

const LAST_WORDS_MS = 100

/** Fires on Ctrl-C, on SIGTERM, and when the terminal closes. */
export function interruption(): AbortSignal {
  const scope = new Scope()
  const interrupt = (): void => scope.close(new HoldfastError('ABORTED', 'Interrupted'))
  for (const name of ['SIGINT', 'SIGTERM'] as const) {
    process.once(name, () => {
      // With no listener a second one ends any process, but for the first of a container.
      if (process.pid === 1) process.once(name, () => process.exit(128 + constants.signals[name]))
      interrupt()
    })
  }
  // Node undoes the ignoring that `nohup` sets up. What is left to know it by is that no output goes to a terminal.
  const hasTerminal = isatty(1) || isatty(2)
  process.on('SIGHUP', () => hasTerminal && interrupt())
  return scope.signal
}

export function untilAborted(signal: AbortSignal): Promise<void> {
  return new Promise((resolve) => onAbort(signal, () => resolve()))
}

/** For when all has been stopped: libp2p's last timers would hold the process for two seconds more. */
export function exitSoon(): void {
  setTimeout(() => process.exit(), LAST_WORDS_MS).unref()
}
