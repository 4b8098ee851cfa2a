import { pino } from 'pino'
import { MiB } from '../base/bytes.ts'
import { ensure } from '../base/errors.ts'
import type { Logger } from '../base/tasks.ts'

const LEVELS = ['debug', 'info', 'warn', 'error', 'silent']
const MAX_UNREAD_BYTES = MiB

/** JSON lines on standard error. `HOLDFAST_LOG` sets the level. */
export function stderrLogger(usualLevel: 'info' | 'warn'): Logger {
  const level = process.env.HOLDFAST_LOG || usualLevel
  ensure(LEVELS.includes(level), 'INVALID_INPUT', `HOLDFAST_LOG must be one of ${LEVELS.join(', ')}`)
  return pino({ level, base: undefined }, { write })
}

/** A peer never waits for its log: lines that a stalled reader or a full disk does not take are lost. */
function write(line: string): void {
  if (process.stderr.writableLength < MAX_UNREAD_BYTES) process.stderr.write(line)
}
