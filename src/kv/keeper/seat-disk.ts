import { fromHex, toHex } from '../../base/bytes.ts'
import { hasCode } from '../../base/errors.ts'
import { forEachAhead } from '../../base/pipeline.ts'
import { Register, SeatRecord } from '../../generated/kv.ts'
import type { Database, Shelf } from '../../store/database.ts'
import type { Pieces } from '../../store/pieces.ts'

/** What one seat keeps. A write resolves once it is synced, and cannot be read before. */
export interface SeatDisk {
  register(id: Uint8Array): Register | undefined
  /** In the order of their ids. */
  registers(after: Uint8Array, limit?: number): AsyncIterable<[Uint8Array, Register]>
  /** Both or neither. */
  save(record: SeatRecord, changed?: [Uint8Array, Register]): Promise<void>
  /** Gives `undefined` for a fragment that is missing or damaged. */
  fragment(id: Uint8Array, stamp: Uint8Array): Promise<Uint8Array | undefined>
  /** The register and stamp of each. */
  fragments(): AsyncIterable<[Uint8Array, Uint8Array]>
  putFragment(id: Uint8Array, stamp: Uint8Array, fragment: Uint8Array): Promise<void>
  deleteFragment(id: Uint8Array, stamp: Uint8Array): Promise<void>
  /** Removes everything, the seat's record last. */
  erase(): Promise<void>
}

const ERASED_AT_ONCE = 64
const PIECES_PREFIX = 'kv/1/'

export function seatShelf(database: Database): Shelf<SeatRecord> {
  return database.shelf('kv-seats/1', SeatRecord)
}

/** For an index that has lost writes. Writers then move the buckets. */
export async function markSeatsStale(database: Database): Promise<void> {
  const shelf = seatShelf(database)
  for await (const [name, record] of shelf.entries())
    await shelf.put(name, { ...record, stale: true, ailing: true })
}

/** The generations, in hex, of which there are fragments. */
export async function* generationsWithFragments(pieces: Pieces): AsyncGenerator<string> {
  for (let after = '', isDone = false; !isDone;) {
    isDone = true
    for await (const key of pieces.keys({ prefix: PIECES_PREFIX, after, limit: 1 })) {
      const name = key.slice(PIECES_PREFIX.length, key.indexOf('/', PIECES_PREFIX.length))
      // Past every key of this generation.
      after = `${PIECES_PREFIX}${name}0`
      isDone = false
      yield name
    }
  }
}

export function seatDisk(database: Database, pieces: Pieces, generation: Uint8Array): SeatDisk {
  const name = toHex(generation)
  const seats = seatShelf(database)
  const registers = database.shelf(`kv-registers/1/${name}`, Register)
  const prefix = `${PIECES_PREFIX}${name}/`
  const pieceKey = (id: Uint8Array, stamp: Uint8Array): string => `${prefix}${toHex(id)}/${toHex(stamp)}`
  return {
    register: (id) => registers.get(toHex(id)),
    async *registers(after, limit) {
      for await (const [id, register] of registers.entries({ after: toHex(after), limit })) {
        yield [fromHex(id), register]
      }
    },
    save: (record, changed) =>
      database.write([
        seats.putting(name, record),
        ...(changed ? [registers.putting(toHex(changed[0]), changed[1])] : []),
      ]),
    fragment: (id, stamp) =>
      pieces.get(pieceKey(id, stamp)).catch((error: unknown) => {
        if (hasCode(error, 'DAMAGED')) return undefined
        throw error
      }),
    async *fragments() {
      for await (const key of pieces.keys({ prefix })) {
        const [id = '', stamp = ''] = key.slice(prefix.length).split('/')
        yield [fromHex(id), fromHex(stamp)]
      }
    },
    putFragment: (id, stamp, fragment) => pieces.put(pieceKey(id, stamp), fragment),
    deleteFragment: (id, stamp) => pieces.delete(pieceKey(id, stamp)),
    async erase() {
      await forEachAhead(pieces.keys({ prefix }), ERASED_AT_ONCE, (key) => pieces.delete(key))
      await registers.clear()
      await seats.delete(name)
    },
  }
}
