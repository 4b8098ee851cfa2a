import { equalBytes, fromHex, toBase64Url, toHex } from '../../base/bytes.ts'
import { decode, required } from '../../base/codec.ts'
import { ensure, hasCode } from '../../base/errors.ts'
import { KeyedLock } from '../../base/limiter.ts'
import { KEY_BYTES } from '../../crypto/keys.ts'
import { Grant, type Signed } from '../../generated/kv-state.ts'
import type { SeatRecord } from '../../generated/kv.ts'
import type { ServiceContext } from '../../ledger/service.ts'
import type { Exchange } from '../../net/method.ts'
import { generationId, hasId } from '../generations.ts'
import { buckets, liveBucket } from '../ledger/records.ts'
import { ensureSigned, GRANT_PURPOSE } from '../ledger/signing.ts'
import { MAC_BYTES } from '../macs.ts'
import { Holdings } from './holdings.ts'
import { generationsWithFragments, seatDisk, seatShelf } from './seat-disk.ts'
import { type Allowance, Seat } from './seat.ts'

/**
 * The seats that this server has been granted. No writer grants a seat again once it is acknowledged, so a
 * server that has lost one can only refuse: it never takes the bucket for empty.
 */
export class Seats {
  readonly #context: ServiceContext
  /** By generation, in hex. */
  readonly #seats = new Map<string, Seat>()
  readonly #changes = new KeyedLock()
  #loading: Promise<void> | undefined

  constructor(context: ServiceContext) {
    this.#context = context
  }

  async all(): Promise<Seat[]> {
    await this.#loaded()
    return [...this.#seats.values()]
  }

  async find(generation: Uint8Array): Promise<{ seat: Seat; allowance: Allowance }> {
    await this.#loaded()
    const seat = this.#seats.get(toHex(generation))
    ensure(seat !== undefined, 'NOT_FOUND', 'This server does not hold that generation of the bucket')
    const { bucket, move } = seat.holdings.record
    const listed = liveBucket(this.#context.ledger.state, bucket)
    return { seat, allowance: { size: listed.size, isDraft: move > listed.generation.move } }
  }

  async grant(request: Signed, { peer, signal }: Exchange): Promise<null> {
    const { ledger, signer, database } = this.#context
    const { bucket } = request
    const { index, groupKey, readerPass, height, ...grant } = decode(Grant, request.body, 'grant')
    const generation = required(grant.generation, 'generation')
    const { move, servers } = generation
    const isOurs = servers[index] !== undefined && equalBytes(servers[index], signer.publicKey)
    ensure(isOurs, 'UNAUTHORIZED', 'The grant is for another server')
    ensure(
      groupKey.length === KEY_BYTES && readerPass.length === MAC_BYTES,
      'INVALID_INPUT',
      'A key is malformed',
    )
    ensureSigned(signer, GRANT_PURPOSE, request)
    await ledger.reach(height, peer, signal)
    await Promise.all([ledger.flush(), this.#loaded()])

    const id = generationId(bucket, generation)
    const blank = { sealed: false, ailing: false, vacated: false, stale: false, used: 0, occupied: 0 }
    const record = { bucket, move, index, servers: servers.length, groupKey, readerPass, ...blank }
    await this.#changes.run(toHex(bucket), async () => {
      if (this.#seats.has(toHex(id))) return
      ensure(!this.#isObsolete(id, record), 'WRONG_EPOCH', 'The ledger does not name that generation')
      await seatShelf(database).put(toHex(id), record)
      this.#add(id, record)
    })
    return null
  }

  /** Erases the seats of buckets that have moved or ended. Resolves to how many. */
  async prune(): Promise<number> {
    await this.#loaded()
    if (!this.#context.pieces.mayDelete) return 0
    const obsolete = [...this.#seats].filter(([name, { holdings }]) =>
      this.#isObsolete(fromHex(name), holdings.record),
    )
    // A ledger that went back in a crash must not name a seat that is gone.
    if (obsolete.length > 0) await this.#context.ledger.flush()
    for (const [name, seat] of obsolete) {
      await this.#changes.run(toHex(seat.holdings.record.bucket), () => this.#vacate(name, seat))
    }
    return obsolete.length
  }

  /** Erases the fragments whose seat a damaged index has lost. */
  async eraseOrphans(): Promise<void> {
    const { database, pieces } = this.#context
    if (!pieces.mayDelete) return
    for await (const name of generationsWithFragments(pieces))
      if (!seatShelf(database).has(name)) await seatDisk(database, pieces, fromHex(name)).erase()
  }

  #isObsolete(id: Uint8Array, { bucket, vacated }: SeatRecord): boolean {
    const listed = buckets.live(this.#context.ledger.state, toBase64Url(bucket))
    return vacated || ![listed?.generation, listed?.draft].some((generation) => hasId(bucket, generation, id))
  }

  async #vacate(name: string, seat: Seat): Promise<void> {
    await seat.holdings.vacate()
    this.#seats.delete(name)
  }

  #add(id: Uint8Array, record: SeatRecord): void {
    const { database, pieces, clock } = this.#context
    this.#seats.set(toHex(id), new Seat(id, new Holdings(record, seatDisk(database, pieces, id)), clock))
  }

  #loaded(): Promise<void> {
    return (this.#loading ??= this.#load().catch((error: unknown) => {
      // The disk's trouble may pass, and nothing has been served yet.
      this.#loading = undefined
      throw error
    }))
  }

  async #load(): Promise<void> {
    const shelf = seatShelf(this.#context.database)
    for await (const name of shelf.keys()) {
      try {
        this.#add(fromHex(name), required(shelf.get(name), 'seat'))
      } catch (error) {
        // The seat counts as lost, and its fragments stay for a repair.
        if (!hasCode(error, 'DAMAGED')) throw error
      }
    }
  }
}
