import { mkdtempSync } from 'node:fs'
import { rm } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { onTestFinished } from 'vitest'

/** An empty folder that goes when the test ends. */
export function scratchFolder() {
  const path = mkdtempSync(join(tmpdir(), 'holdfast-test-'))
  onTestFinished(() => rm(path, { recursive: true, force: true }))
  return path
}

/** Resolves to what `starting` gives, and stops it when the test ends. */
export async function stoppedAfterTest(starting) {
  const running = await starting
  onTestFinished(() => running.stop())
  return running
}
