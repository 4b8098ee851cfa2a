// For commands that take or give one plain file.
import { randomUUID } from 'node:crypto'
import { buffer } from 'node:stream/consumers'
import { ensure } from '../../base/errors.ts'
import { type LocalSource, readLocal } from './reading.ts'
import { saveLocal } from './saving.ts'
import { inMemory } from '../ranges.ts'

export async function readLocalFile(path: string): Promise<LocalSource> {
  const source = await readLocal(path)
  ensure(source.contentType === undefined, 'INVALID_INPUT', `Cannot read ${path}: it is a folder`)
  return source
}

/** For what fits in memory. `path` is replaced only once all of it is on disk. */
export async function writeLocalFile(path: string, bytes: AsyncIterable<Uint8Array>): Promise<void> {
  const content = inMemory(await buffer(bytes))
  await saveLocal({ content }, path, { id: randomUUID(), force: true, signal: new AbortController().signal })
}
