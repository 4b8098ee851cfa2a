import { spawnSync } from 'node:child_process'

/** The bytes that the `du` command finds under a folder. It complains of files that go meanwhile, and goes on. */
export function du(path) {
  return 1024 * parseInt(spawnSync('du', ['-sk', path], { encoding: 'utf8' }).stdout)
}
