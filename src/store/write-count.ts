import { writeSync } from 'node:fs'
import { type FileHandle, open } from 'node:fs/promises'
import { join } from 'node:path'
import { IndexProgress } from '../generated/store.ts'
import { ifIntact, withChecksum } from './checksum.ts'
import { readIfPresent, replaceFile } from './disk.ts'
import { WRITE_COUNT } from './format.ts'

const VERSION = 1

/**
 * How far the index has come, noted outside it, so that an index which has lost its latest writes is known.
 * It follows each synced write and is not synced itself, so a power cut may leave it behind, but never ahead.
 */
export class WriteCount {
  readonly path: string
  /** As it was found, unless it was missing or damaged. */
  readonly found: IndexProgress | undefined
  /** The highest ledger block that this peer has had or voted on. */
  height: number
  #file: FileHandle | undefined

  private constructor(path: string, found: IndexProgress | undefined) {
    this.path = path
    this.found = found
    this.height = found?.height ?? 0
  }

  static async read(dir: string): Promise<WriteCount> {
    const path = join(dir, WRITE_COUNT)
    const stored = await readIfPresent(path)
    const bytes = stored && ifIntact(stored)
    const found = bytes && IndexProgress.decode(bytes)
    return new WriteCount(path, found?.version === VERSION ? found : undefined)
  }

  /** Call it before a write, with the number of those before. */
  async prepare(writes: number): Promise<void> {
    if (this.#file !== undefined) return
    if (this.found === undefined) await replaceFile(this.path, this.#encode(writes))
    this.#file = await open(this.path, 'r+')
  }

  note(writes: number): void {
    try {
      if (this.#file !== undefined) writeSync(this.#file.fd, this.#encode(writes), 0, undefined, 0)
    } catch {
      // On a full disk it may fall behind.
    }
  }

  async close(): Promise<void> {
    await this.#file?.datasync().catch(() => undefined)
    await this.#file?.close()
    this.#file = undefined
  }

  #encode(writes: number): Uint8Array {
    return withChecksum(IndexProgress.encode({ version: VERSION, writes, height: this.height }))
  }
}
