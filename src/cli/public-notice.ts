import { existsSync } from 'node:fs'
import { writeFile } from 'node:fs/promises'
import { join } from 'node:path'
import type { Invocation } from './invocation.ts'

const NOTICE =
  'holdfast: what you put is public: anyone on the network can read it. Use --encrypt for private files. This is said only once.'

/** Runs an unencrypted put. Until one has succeeded in this folder, the user is told what that means. */
export async function withPublicNotice<T>({ dir, json }: Invocation, put: () => Promise<T>): Promise<T> {
  const path = join(dir, 'public-notice')
  if (existsSync(path)) return put()
  // A person can still press Ctrl-C. A program expects a failure's JSON alone.
  if (!json) console.error(NOTICE)
  const stored = await put()
  if (json) console.error(NOTICE)
  await writeFile(path, '', { mode: 0o600 }).catch(() => undefined)
  return stored
}
