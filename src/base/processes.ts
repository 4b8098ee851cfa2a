import { readFileSync } from 'node:fs'
import { systemCode } from './errors.ts'

const START_TIME_FIELD = 19

/**
 * Names a process as `PID.START`, since pids are reused, and every container has a pid 1. Only Linux tells
 * when a process started; elsewhere the pid stands alone.
 */
export function processName(pid = process.pid): string {
  try {
    const stat = readFileSync(`/proc/${pid}/stat`, 'latin1')
    return `${pid}.${stat.slice(stat.lastIndexOf(')') + 2).split(' ')[START_TIME_FIELD] ?? ''}`
  } catch {
    return String(pid)
  }
}

/** Takes what `processName` gave, or a bare pid. */
export function isRunning(name: string): boolean {
  const pid = parseInt(name)
  if (!(pid > 0)) return false
  try {
    process.kill(pid, 0)
  } catch (error) {
    if (systemCode(error) !== 'EPERM') return false
  }
  const now = processName(pid)
  return name === now || !name.includes('.') || !now.includes('.')
}
