import { destination, pino } from 'pino'
import { ensure } from '../base/errors.ts'
import type { Logger } from '../base/tasks.ts'

const LEVELS = ['debug', 'info', 'warn', 'error', 'silent']

/** JSON lines on standard error. `HOLDFAST_LOG` sets the level. */
export function stderrLogger(usualLevel: 'info' | 'warn'): Logger {
  const level = process.env.HOLDFAST_LOG || usualLevel
  ensure(LEVELS.includes(level), 'INVALID_INPUT', `HOLDFAST_LOG must be one of ${LEVELS.join(', ')}`)
  return pino({ level, base: undefined }, destination({ dest: 2, sync: true }))
}
