import { randomUUID } from 'node:crypto'
import { PutPage } from '../../generated/files.ts'
import type { Database, Shelf } from '../../store/database.ts'

/** Which of the parts on the ledger belong to which put. The ledger itself does not say. */
export class PutJournal {
  readonly #database: Database
  /** By `PUT/PAGE`. */
  readonly #pages: Shelf<PutPage>

  constructor(database: Database) {
    this.#database = database
    this.#pages = database.shelf('put-journal/1', PutPage)
  }

  add(id: string, page: PutPage): Promise<void> {
    return this.#pages.put(`${id}/${randomUUID()}`, page)
  }

  /** By the put's id, with its pages joined. */
  async read(): Promise<Map<string, PutPage>> {
    const puts = new Map<string, PutPage>()
    for await (const [key, page] of this.#pages.entries()) {
      const id = key.slice(0, key.indexOf('/'))
      const joined = puts.get(id) ?? { ...page, parts: [] as string[] }
      for (const part of page.parts) joined.parts.push(part)
      joined.endEpoch = Math.max(joined.endEpoch, page.endEpoch)
      puts.set(id, joined)
    }
    return puts
  }

  async remove(id: string): Promise<void> {
    const changes = []
    for await (const key of this.#pages.keys({ prefix: `${id}/` })) changes.push(this.#pages.deleting(key))
    await this.#database.write(changes)
  }

  /** Forgets the puts whose short leases have ended, whether or not they finished. */
  async prune(epoch: number): Promise<void> {
    const ended = [...(await this.read())].filter(([, { endEpoch }]) => endEpoch <= epoch)
    await Promise.all(ended.map(([id]) => this.remove(id)))
  }
}
