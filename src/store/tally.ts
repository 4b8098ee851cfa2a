import { ServiceUsage } from '../generated/store.ts'
import type { Change, Database, Shelf } from './database.ts'

export type Footprint = Omit<ServiceUsage, 'garbage'>
export type PieceUsage = Pick<ServiceUsage, 'bytes' | 'count'>

export const NO_FOOTPRINT: Readonly<Footprint> = { bytes: 0, count: 0, inFiles: 0, inIndex: 0 }
const FIELDS = ['bytes', 'count', 'inFiles', 'inIndex'] as const

export function onDisk({ inFiles, inIndex }: Footprint): number {
  return inFiles + inIndex
}

/** What the pieces add up to. It is saved with every change to them, so a start needs no scan. */
export class Tally {
  readonly total: ServiceUsage = { ...NO_FOOTPRINT, garbage: 0 }
  readonly #services = new Map<string, ServiceUsage>()
  readonly #shelf: Shelf<ServiceUsage>

  private constructor(database: Database) {
    this.#shelf = database.shelf('piece-usage', ServiceUsage)
  }

  static async load(database: Database): Promise<Tally> {
    const tally = new Tally(database)
    for await (const [service, usage] of tally.#shelf.entries()) {
      tally.#services.set(service, usage)
      for (const field of [...FIELDS, 'garbage'] as const) tally.total[field] += usage[field]
    }
    return tally
  }

  /** Starts from nothing, for a new count. */
  static async reset(database: Database): Promise<Tally> {
    const tally = new Tally(database)
    await tally.#shelf.clear()
    return tally
  }

  /** Of the services that hold anything. */
  get byService(): Record<string, PieceUsage> {
    const holding = [...this.#services].filter(([, { count }]) => count > 0)
    return Object.fromEntries(holding.map(([service, { bytes, count }]) => [service, { bytes, count }]))
  }

  /** Counts `next` in place of `old`, and returns the change that saves that. */
  exchange(key: string, old: Footprint, next: Footprint): Change {
    const service = key.slice(0, Math.max(0, key.indexOf('/')))
    const usage = this.#services.get(service) ?? { ...NO_FOOTPRINT, garbage: 0 }
    this.#services.set(service, usage)
    for (const sums of [usage, this.total]) {
      for (const field of FIELDS) sums[field] += next[field] - old[field]
      sums.garbage += old.inIndex
    }
    return this.#shelf.putting(service, usage)
  }

  forgetGarbage(): void {
    for (const sums of [this.total, ...this.#services.values()]) sums.garbage = 0
  }
}
