import { toHex, utf8 } from '../base/bytes.ts'
import { ensure } from '../base/errors.ts'
import { KeyedLock } from '../base/limiter.ts'
import { hash } from '../crypto/hash.ts'
import { FileName } from '../generated/files.ts'
import type { Database, Shelf } from '../store/database.ts'
import type { FileId } from './ids.ts'
import type { Attributes, StorageClass } from './storage-class.ts'

/** Which names of a file to delete: by default the latest. */
export interface NameChoice {
  name?: string
  all?: boolean
}

const keyOf = (id: string, name: string): string => `${id}/${toHex(hash(utf8(name)))}`

/**
 * The names under which this peer has stored the same bytes. The ledger has one record for each owner and id,
 * which holds the latest name, so the earlier ones are kept on this peer's disk.
 */
export class Names {
  readonly #database: Database
  readonly #earlier: Shelf<FileName>
  readonly #locks = new KeyedLock()

  constructor(database: Database) {
    this.#database = database
    this.#earlier = database.shelf('file-names/1', FileName)
  }

  /** Runs `publish`, which gives the ledger's record this name, and keeps the name that it replaces. */
  adding<T>(storage: StorageClass, id: FileId, name: string, publish: () => Promise<T>): Promise<T> {
    return this.#locks.run(id.text, async () => {
      const latest = storage.ownRecord(id)
      if (latest === undefined) await this.#forget(id.text)
      else if (![name, latest.name].includes('') && name !== latest.name) {
        const order = (await this.#namesOf(id.text))[0]?.order ?? 0
        const kept = { name: latest.name, contentType: latest.contentType, order: order + 1 }
        await this.#earlier.put(keyOf(id.text, latest.name), kept)
      }
      return publish()
    })
  }

  /** The latest first. `record` is the ledger's. */
  async all(id: string, record: Attributes): Promise<Attributes[]> {
    return [record, ...(await this.#namesOf(id)).filter(({ name }) => name !== record.name)]
  }

  /** Deletes the file with its last name. Resolves to the names that remain. */
  delete(storage: StorageClass, id: FileId, choice: NameChoice, signal: AbortSignal): Promise<string[]> {
    const work = async (): Promise<string[]> => {
      const record = storage.ownRecord(id)
      const names = record === undefined ? [] : await this.all(id.text, record)
      const { name = record?.name ?? '' } = choice
      const remaining = choice.all ? [] : names.filter((other) => other.name !== name)
      ensure(
        names.length === 0 || remaining.length < names.length,
        'NOT_FOUND',
        `This peer has not stored that file as "${name}"; \`holdfast ls\` shows its names`,
      )
      const [next] = remaining
      if (next === undefined) {
        await storage.delete(id, signal)
        await this.#forget(id.text)
        return []
      }
      if (name === record?.name) await storage.rename?.(id, next, signal)
      await this.#earlier.delete(keyOf(id.text, name))
      return remaining.map((other) => other.name)
    }
    return this.#locks.run(id.text, work, signal)
  }

  async #namesOf(id: string): Promise<FileName[]> {
    const names = []
    for await (const [, name] of this.#earlier.entries({ prefix: `${id}/` })) names.push(name)
    return names.sort((a, b) => b.order - a.order)
  }

  async #forget(id: string): Promise<void> {
    const names = await this.#namesOf(id)
    if (names.length > 0)
      await this.#database.write(names.map(({ name }) => this.#earlier.deleting(keyOf(id, name))))
  }
}
