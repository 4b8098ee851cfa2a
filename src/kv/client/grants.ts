import { toHex } from '../../base/bytes.ts'
import { present } from '../../base/errors.ts'
import { range } from '../../base/lists.ts'
import { abortable, atMost } from '../../base/signals.ts'
import { type Generation, Unseated } from '../../generated/kv-state.ts'
import type { Database, Shelf } from '../../store/database.ts'
import { generationId } from '../generations.ts'
import { quorumRound } from '../rounds/round.ts'
import type { Link } from './link.ts'

/** After a quorum has its seats, the rest get so long, or they would miss the first writes. */
const LAST_GRANTS_MS = 1000
const SHELF = 'kv-unseated/1'

/** An index that has lost writes may list a server that has had its seat. */
export function forgetOwedSeats(database: Database): Promise<void> {
  return database.shelf(SHELF, Unseated).clear()
}

/**
 * Delivers the seats of the generations that this writer makes. A server that never acknowledged its seat is
 * merely slow, and gets it when it is back. One that did and has lost it must not: it would call keys empty.
 */
export class Grants {
  readonly #link: Link
  readonly #shelf: Shelf<Unseated>

  constructor(link: Link) {
    this.#link = link
    this.#shelf = link.context.database.shelf(`${SHELF}/${link.id}`, Unseated)
  }

  /** For a new generation: notes that every server is owed its seat. */
  owe(generation: Generation): Promise<void> {
    return this.#shelf.put(this.#keyOf(generation), { servers: range(generation.servers.length) })
  }

  areAllOwed(generation: Generation): boolean {
    return this.#shelf.get(this.#keyOf(generation))?.servers.length === generation.servers.length
  }

  /** For a generation whose seats are all owed. Resolves once a quorum is seated. */
  async deliver(generation: Generation, signal: AbortSignal): Promise<void> {
    const servers = range(generation.servers.length)
    const grants = this.#send(generation, servers, new Set(servers))
    await abortable(
      quorumRound(grants.length, (index) => present(grants[index])),
      signal,
    )
    await atMost(LAST_GRANTS_MS, signal, (limited) => abortable(Promise.allSettled(grants), limited))
  }

  /** Seats those of `servers` that are still owed a seat, and resolves to them. */
  async deliverLate(generation: Generation, servers: readonly number[]): Promise<number[]> {
    const owed = new Set(this.#shelf.get(this.#keyOf(generation))?.servers)
    const late = servers.filter((index) => owed.has(index))
    await Promise.allSettled(this.#send(generation, late, owed))
    return late.filter((index) => !owed.has(index))
  }

  /** Forgets every generation but `kept`. */
  async erase(kept?: Generation): Promise<void> {
    for await (const key of this.#shelf.keys()) {
      if (kept === undefined || key !== this.#keyOf(kept)) await this.#shelf.delete(key)
    }
  }

  #send(generation: Generation, servers: readonly number[], owed: Set<number>): Promise<void>[] {
    const key = this.#keyOf(generation)
    return servers.map(async (index) => {
      await this.#link.grant(generation, index)
      owed.delete(index)
      await (owed.size === 0 ? this.#shelf.delete(key) : this.#shelf.put(key, { servers: [...owed] }))
    })
  }

  #keyOf(generation: Generation): string {
    return toHex(generationId(this.#link.access.bucket, generation))
  }
}
