import { existsSync, readdirSync, statSync } from 'node:fs'
import { join } from 'node:path'

/** When a file, or the newest file under a folder, last changed; 0 if there is none. */
function changedAt(path) {
  if (!existsSync(path)) return 0
  const stats = statSync(path)
  if (!stats.isDirectory()) return stats.mtimeMs
  return Math.max(stats.mtimeMs, ...readdirSync(path).map((name) => changedAt(join(path, name))))
}

export function isStale(output, inputs) {
  return !existsSync(output) || inputs.some((input) => changedAt(input) > changedAt(output))
}
