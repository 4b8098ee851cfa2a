// For commands that take or give one plain file.
import { randomUUID } from 'node:crypto'
import { text } from 'node:stream/consumers'
import { ensure } from '../../base/errors.ts'
import { inMemory } from '../ranges.ts'
import { type LocalSource, readLocal } from './reading.ts'
import { saveLocal } from './saving.ts'

export async function readLocalFile(path: string): Promise<LocalSource> {
  const source = await readLocal(path)
  ensure(source.contentType === undefined, 'INVALID_INPUT', `Cannot read ${path}: it is a folder`)
  return source
}

export async function readLocalText(path: string): Promise<string> {
  return text((await readLocalFile(path)).bytes)
}

/** `path` is replaced only once all of it is on disk. */
export async function writeLocalFile(path: string, bytes: Uint8Array): Promise<void> {
  const content = inMemory(bytes)
  await saveLocal({ content }, path, { id: randomUUID(), force: true, signal: new AbortController().signal })
}
