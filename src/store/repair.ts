import { existsSync } from 'node:fs'
import { rename, rm } from 'node:fs/promises'
import { join } from 'node:path'
import { LevelDatastore } from 'datastore-level'
import { utf8 } from '../base/bytes.ts'
import { ensure, systemCode, toError } from '../base/errors.ts'
import { Database } from './database.ts'
import { diskSpace, makeFolder, replaceFile, sizeOfFiles, syncFolder } from './disk.ts'
import { INDEX, NEEDS_REPAIR, OLD_INDEX, PIECES } from './format.ts'
import { checkIndex, lostWrites } from './index-check.ts'
import type { Fault } from './leveldb/files.ts'
import { salvageIndex } from './salvage.ts'
import { WriteCount } from './write-count.ts'

const NEW_INDEX = `${INDEX}.new`

/** A data folder's index while it is mended. A damaged one is copied, and stays as it is until `finish`. */
export class IndexRepair {
  readonly database: Database
  readonly faults: Fault[]
  readonly count: WriteCount
  readonly #dir: string

  private constructor(dir: string, database: Database, faults: Fault[], count: WriteCount) {
    this.#dir = dir
    this.database = database
    this.faults = faults
    this.count = count
  }

  static async begin(dir: string): Promise<IndexRepair> {
    const [index, copy] = [join(dir, INDEX), join(dir, NEW_INDEX)]
    // An earlier repair was cut short between its two renames.
    if (!existsSync(index) && existsSync(copy)) await rename(copy, index)
    await Promise.all([makeFolder(index), makeFolder(join(dir, PIECES))])
    await ensureUnlocked(index)
    await rm(copy, { recursive: true, force: true })

    const count = await WriteCount.read(dir)
    const { faults: found } = await checkIndex(dir, count, Infinity)
    if (found.length > 0) {
      const bytes = await sizeOfFiles(index)
      const advice = `A repair copies the index, which takes ${bytes} bytes; free that much of the disk`
      ensure(diskSpace(dir).free > bytes, 'NO_SPACE', advice)
      await makeFolder(copy)
    }
    const salvaged = found.length > 0 ? await salvageIndex(index, copy) : []
    const database = await Database.open(found.length > 0 ? copy : index, count)
    // What a running peer found may since have been compacted into a table that looks sound.
    const isUnexplained = found.length > 0 && salvaged.length === 0
    const faults = [
      ...(isUnexplained ? found.map(({ text }) => ({ text, isLoss: true })) : salvaged),
      ...(isUnexplained ? [] : lostWrites(dir, count, database.writes)),
    ]
    return new IndexRepair(dir, database, faults, count)
  }

  get isLossy(): boolean {
    return this.faults.some(({ isLoss }) => isLoss)
  }

  /** From here on no peer starts, and a repair that is cut short is taken up as one of lost writes. */
  async noteProgress(): Promise<void> {
    await replaceFile(join(this.#dir, NEEDS_REPAIR), utf8(`A repair of ${this.#dir} was cut short\n`))
  }

  /** Puts the copy in the index's place. Resolves to where the damaged index went, if there was one. */
  async finish(): Promise<string | undefined> {
    const dir = this.#dir
    const isCopy = this.database.path === join(dir, NEW_INDEX)
    await this.database.close()
    const old = isCopy ? join(dir, `${OLD_INDEX}-${Date.now()}`) : undefined
    if (old !== undefined) {
      await rename(join(dir, INDEX), old)
      await rename(this.database.path, join(dir, INDEX))
    }
    await rm(join(dir, NEEDS_REPAIR), { force: true })
    await syncFolder(dir)
    return old
  }
}

/** LevelDB takes its lock first, and then either of these options makes it give up before it reads a file. */
async function ensureUnlocked(index: string): Promise<void> {
  const { db } = new LevelDatastore(index)
  await db.open({ errorIfExists: true, createIfMissing: false }).catch((error: unknown) => {
    if (systemCode(toError(error).cause) === 'LEVEL_LOCKED') throw error
  })
}
