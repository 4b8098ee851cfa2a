// classic-level cannot make LevelDB check its own files. LevelDB then skips damage in silence, and deletes
// whatever a damaged manifest leaves out. So we read the files ourselves, before LevelDB does.
import { readdir, readFile } from 'node:fs/promises'
import { join } from 'node:path'
import { systemCode } from '../../base/errors.ts'
import type { Entry } from './cursor.ts'
import { entriesOfBatch, readLog } from './log.ts'
import { type Manifest, readManifest } from './manifest.ts'
import { readTable } from './table.ts'

export interface Fault {
  text: string
  /** Whether a repair will lack something that was written. */
  isLoss: boolean
}

const NUMBERED = /^(\d+)\.(log|ldb)$/

/** One reading of a LevelDB's folder. It writes nothing. */
export class LevelFiles {
  /** What has been found so far. */
  readonly faults: Fault[] = []
  /** The oldest first. If the manifest is unsound, these are all the tables that there are. */
  tables: string[] = []
  #logs: string[] = []
  #manifest: Manifest | undefined
  readonly #path: string

  private constructor(path: string) {
    this.#path = path
  }

  static async list(path: string): Promise<LevelFiles> {
    const files = new LevelFiles(path)
    await files.#list()
    return files
  }

  /** The writes that are in no table yet, in order. */
  async *loggedWrites(): AsyncGenerator<Entry[]> {
    let brokenLog: string | undefined
    for (const name of this.#logs) {
      const { records, isCorrected, breakAt } = readLog((await this.#read(name)) ?? Buffer.alloc(0))
      if (isCorrected) this.#note(name, 'has a wrong bit', false)
      for (const [at, record] of records.entries()) {
        const entries = entriesOfBatch(record)
        if (at === breakAt) brokenLog = name
        // Every put is synced, so no crash can have torn what lies before one.
        if (brokenLog !== undefined && entries.some(({ value }) => value !== undefined)) {
          this.#note(brokenLog, 'is damaged', true)
          brokenLog = undefined
        }
        yield entries
      }
      if (breakAt === records.length) brokenLog = name
    }
  }

  /** Checks a table. One that has gone since the listing, as in a compaction, has no entries. */
  async readTable(name: string): Promise<{ bytes: number; entries: Iterable<Entry> }> {
    const file = await this.#read(name)
    if (file === undefined) return { bytes: 0, entries: [] }
    const table = readTable(file)
    const size = this.#manifest?.tables.get(parseInt(name)) ?? file.length
    if (size !== file.length) this.#note(name, `has ${file.length} bytes, and should have ${size}`, true)
    else if (table.condition !== 'intact') this.#note(name, 'is damaged', table.condition === 'damaged')
    return { bytes: file.length, entries: table.entries() }
  }

  async #list(): Promise<void> {
    const manifest = (this.#manifest = await this.#readManifest())
    const present = (await readdir(this.#path).catch(() => []))
      .filter((name) => NUMBERED.test(name))
      .sort((a, b) => parseInt(a) - parseInt(b))
    const inUse = manifest && this.#inUse(manifest, present)
    this.tables = (inUse ?? present).filter((name) => name.endsWith('.ldb'))
    this.#logs = (inUse ?? present).filter((name) => name.endsWith('.log'))
  }

  /** Gives `undefined` if the manifest turns out to be an old one, or cut short. */
  #inUse({ tables, firstLog, nextFile }: Manifest, present: string[]): string[] | undefined {
    const named = [...tables.keys()].map((number) => nameOf(number, 'ldb'))
    if (firstLog > 0) named.push(nameOf(firstLog, 'log'))
    const there = new Set(present)
    const missing = named.filter((name) => !there.has(name))
    if (missing.length > 0 && present.some((name) => parseInt(name) >= nextFile)) {
      this.#note('MANIFEST', 'does not list the newest files', false)
      return undefined
    }
    for (const name of missing) this.#note(name, 'is missing', true)
    return present.filter((name) =>
      name.endsWith('.log') ? parseInt(name) >= firstLog : tables.has(parseInt(name)),
    )
  }

  async #readManifest(): Promise<Manifest | undefined> {
    const name = /^(MANIFEST-\d+)\n$/.exec((await this.#read('CURRENT'))?.toString() ?? '')?.[1]
    const file = name === undefined ? undefined : await this.#read(name)
    if (name === undefined || file === undefined) {
      this.#note('CURRENT', 'is missing, or names no manifest that is there', false)
      return undefined
    }
    const { records, isCorrected, breakAt = records.length } = readLog(file)
    const manifest = breakAt === records.length ? readManifest(records) : undefined
    if (manifest === undefined || isCorrected) this.#note(name, 'is damaged', false)
    return manifest
  }

  async #read(name: string): Promise<Buffer | undefined> {
    try {
      return await readFile(join(this.#path, name))
    } catch (error) {
      if (systemCode(error) === 'EIO') this.#note(name, 'cannot be read', true)
      else if (systemCode(error) !== 'ENOENT') throw error
      return undefined
    }
  }

  #note(name: string, what: string, isLoss: boolean): void {
    this.faults.push({ text: `${join(this.#path, name)} ${what}`, isLoss })
  }
}

function nameOf(number: number, ending: string): string {
  return `${number.toString().padStart(6, '0')}.${ending}`
}
