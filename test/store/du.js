import { spawnSync } from 'node:child_process'
import { readdirSync, statSync } from 'node:fs'
import { join } from 'node:path'

/** The bytes that the `du` command finds under a folder. It complains of files that go meanwhile, and goes on. */
export function du(path) {
  return 1024 * parseInt(spawnSync('du', ['-sk', path], { encoding: 'utf8' }).stdout)
}

/** What LevelDB adds while it makes a table of its log, which is over too soon for `du` to be sure to see it. */
export function newestLogBytes(index) {
  const logs = readdirSync(index).filter((name) => name.endsWith('.log'))
  return statSync(join(index, logs.sort().at(-1)), { throwIfNoEntry: false })?.size ?? 0
}
