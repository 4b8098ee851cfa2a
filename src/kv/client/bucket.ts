import { NO_BYTES } from '../../base/bytes.ts'
import { ensure, present } from '../../base/errors.ts'
import { checked, signalOf } from '../../base/options.ts'
import { mapAhead } from '../../base/pipeline.ts'
import { abortable } from '../../base/signals.ts'
import { peerIdOf } from '../../net/peer-ids.ts'
import { ensureAnyMemberHolds } from '../../upload/room.ts'
import { faultsAmong } from '../generations.ts'
import { destroyBucket, extendBucket } from '../ledger/module.ts'
import { type ServerState, statesOf } from '../rounds/conditions.ts'
import { read } from '../rounds/read.ts'
import { type Sighting, survey } from '../rounds/survey.ts'
import { isDeletion } from '../stamps.ts'
import { readTokenOf, writeTokenOf } from '../tokens.ts'
import type { Link } from './link.ts'
import { checkedValue, checkKey, ExtendBucketOptions, type KeyOptions, MoreEpochs } from './options.ts'
import type { Session } from './session.ts'

export interface BucketStatus {
  id: string
  writers: 'many' | 'one'
  proof: 'hash' | 'shamir'
  /** How many of its present servers may lie. */
  faults: number
  /** Its limit, in bytes. */
  size: number
  endEpoch: number
  /** How often it has moved. */
  moves: number
  /** As each says of itself. */
  servers: { id: string; state: ServerState }[]
}

const KEYS_CHECKED_AT_ONCE = 8

/** A set of keys. Its operations are linearizable, and any number may run at once. */
export class Bucket {
  readonly #session: Session
  readonly #link: Link

  constructor(session: Session) {
    this.#session = session
    this.#link = session.link
  }

  /** Its public name on the ledger, which gives no access. */
  get id(): string {
    return this.#link.id
  }

  /** A secret. It is `undefined` if the bucket was opened with its read token. */
  get writeToken(): string | undefined {
    const { writer } = this.#link.access
    return writer && writeTokenOf(writer)
  }

  /** A secret that lets its holder read and list, but not write. */
  get readToken(): string {
    return readTokenOf(this.#link.access)
  }

  /** Resolves once every later read will see the value. One that fails may still take effect. */
  async put(key: string, value: string | Uint8Array, options?: KeyOptions): Promise<void> {
    await this.#write(key, checkedValue(value), options)
  }

  async delete(key: string, options?: KeyOptions): Promise<void> {
    await this.#write(key, undefined, options)
  }

  async get(key: string, options?: KeyOptions): Promise<Uint8Array | undefined> {
    checkKey(key)
    const { cipher } = this.#link
    const register = cipher.registerOf(key)
    const found = await this.#session.run((servers) => read(servers, register), signalOf(options))
    return found === undefined || isDeletion(found.stamp) ? undefined : cipher.unseal(register, found.value)
  }

  /** In order. It is no snapshot: each key is listed or left out as a `get` during the listing would find it. */
  async *keys(prefix = '', options?: KeyOptions): AsyncGenerator<string> {
    ensure(typeof prefix === 'string', 'INVALID_INPUT', 'A prefix is a string')
    const signal = signalOf(options)
    const sightings = await this.#session.run((servers) => survey(servers, this.#link.subject), signal)
    const matching = sightings
      .filter(({ name }) => name.startsWith(prefix))
      .sort((a, b) => (a.name < b.name ? -1 : 1))
    const ifPresent = async ({ register, name, settled }: Sighting): Promise<string[]> => {
      const stamp = settled ?? (await this.#session.run((servers) => read(servers, register), signal))?.stamp
      return stamp === undefined || isDeletion(stamp) ? [] : [name]
    }
    for await (const names of mapAhead(matching, KEYS_CHECKED_AT_ONCE, ifPresent)) yield* names
  }

  /** Asks the servers now. */
  async status(options?: KeyOptions): Promise<BucketStatus> {
    const signal = signalOf(options)
    await this.#link.context.ledger.freshen(signal)
    return this.#session.run(async (servers, generation) => {
      const { singleWriter, shamir, size, endEpoch } = this.#link.record
      const states = await statesOf(servers)
      return {
        id: this.id,
        writers: singleWriter ? 'one' : 'many',
        proof: shamir ? 'shamir' : 'hash',
        faults: faultsAmong(servers.count),
        size,
        endEpoch,
        moves: generation.move,
        servers: generation.servers.map((key, at) => ({
          id: peerIdOf(key).toString(),
          state: present(states[at]),
        })),
      }
    }, signal)
  }

  /** Pays for so many epochs more, and perhaps a larger size. Either token will do. */
  async extend(
    epochs: number,
    options: ExtendBucketOptions = {},
  ): Promise<{ endEpoch: number; size: number }> {
    const { size = 0, signal } = checked(ExtendBucketOptions, options, 'option')
    const { context, access } = this.#link
    checked(MoreEpochs, epochs, 'number of epochs')
    await context.ledger.refresh(signal)
    const before = this.#link.record
    ensure(
      size === 0 || size >= before.size,
      'INVALID_INPUT',
      `A bucket cannot shrink from ${before.size} bytes`,
    )
    if (size > before.size)
      await ensureAnyMemberHolds(
        context,
        Math.ceil(size / ((before.faults ?? faultsAmong(context.ledger.committee.members.length)) + 1)),
        signal,
      )
    await context.ledger.submit(
      extendBucket,
      { bucket: access.bucket, endEpoch: before.endEpoch + epochs, size },
      signal,
    )
    const after = this.#link.record
    return { endEpoch: after.endEpoch, size: after.size }
  }

  /** Copies the bucket afresh to members of today's committee. Writers do that by themselves when it is due. */
  async move(options?: KeyOptions): Promise<void> {
    const signal = signalOf(options)
    this.#link.ensureWriter()
    await abortable(present(this.#session.steward).tend('always'), signal)
  }

  /** Ends the lease now, and the servers erase every key. Nothing is refunded. */
  async destroy(options?: KeyOptions): Promise<void> {
    await this.#link.submit(destroyBucket, null, signalOf(options))
  }

  /** It encrypts before it waits, so the caller may reuse its bytes at once. */
  #write(key: string, plain: Uint8Array | undefined, options: KeyOptions | undefined): Promise<void> {
    checkKey(key)
    this.#link.ensureWriter()
    const { cipher } = this.#link
    const register = cipher.registerOf(key)
    const value = plain === undefined ? NO_BYTES : cipher.seal(register, plain)
    return this.#session.write({ register, label: cipher.labelOf(key), value }, signalOf(options))
  }
}
