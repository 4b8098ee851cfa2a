// How a command's process comes to its end.
import { HoldfastError } from '../base/errors.ts'
import { onAbort, Scope } from '../base/signals.ts'

const LAST_WORDS_MS = 100

export function interruption(): AbortSignal {
  const scope = new Scope()
  for (const name of ['SIGINT', 'SIGTERM'] as const) {
    process.once(name, () => scope.close(new HoldfastError('ABORTED', 'Interrupted')))
  }
  return scope.signal
}

export function untilAborted(signal: AbortSignal): Promise<void> {
  return new Promise((resolve) => onAbort(signal, () => resolve()))
}

/** For when all has been stopped: libp2p's last timers would hold the process for two seconds more. */
export function exitSoon(): void {
  setTimeout(() => process.exit(), LAST_WORDS_MS).unref()
}
