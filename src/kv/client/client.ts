import { toBase64Url } from '../../base/bytes.ts'
import { RawBytes } from '../../base/codec.ts'
import { ensure, hasCode, present } from '../../base/errors.ts'
import { checked } from '../../base/options.ts'
import { forEachAhead } from '../../base/pipeline.ts'
import { abortable, scoped, throwIfAborted } from '../../base/signals.ts'
import type { ServiceContext, Settling } from '../../ledger/service.ts'
import type { Shelf } from '../../store/database.ts'
import { faultsAmong, serversFor } from '../generations.ts'
import { buckets, createBucket, liveBucket } from '../ledger/module.ts'
import { type Access, parseToken, writeAccess } from '../tokens.ts'
import { Bucket } from './bucket.ts'
import { Link } from './link.ts'
import { BucketOptions, type KeyOptions, signalOf } from './options.ts'
import { newGeneration } from './placement.ts'
import { Session } from './session.ts'
import { Transport } from './transport.ts'

export interface KeyValue {
  /** Keep the bucket's write token: nothing else opens it for writing. */
  create(options?: BucketOptions): Promise<Bucket>
  /** With a write token, this peer also looks after the bucket from now on, and keeps the token in its folder. */
  open(token: string, options?: KeyOptions): Promise<Bucket>
  /** Stops looking after a bucket, and removes its write token from this peer's folder. */
  forget(token: string): Promise<void>
}

const CHECK_UP_MS = 5 * 60 * 1000
const SETTLED_AT_ONCE = 16

/** Makes and opens buckets, and looks after those that this peer may write. */
export class KvClient implements KeyValue {
  readonly #context: ServiceContext
  readonly #transport: Transport
  readonly #secrets: Shelf<Uint8Array>
  /** By bucket id. */
  readonly #tended = new Map<string, Session>()

  constructor(context: ServiceContext) {
    const { database, ledger, tasks } = context
    this.#context = context
    this.#transport = new Transport(context)
    this.#secrets = database.shelf('kv-writers/1', RawBytes)
    tasks.spawn('resuming the care of buckets', async () => {
      for await (const [, secret] of this.#secrets.entries())
        this.#tending(writeAccess(secret)).steward?.wake()
    })
    tasks.every(CHECK_UP_MS, 'checking buckets', () => this.#checkUp())
    ledger.updates.listen(({ changed, epochChanged }) => {
      if (epochChanged || changed === undefined) tasks.spawn('checking buckets', () => this.#checkUp())
    })
  }

  async create(options: BucketOptions = {}): Promise<Bucket> {
    const { writers, faults, epochs, size, proof, signal } = checked(BucketOptions, options, 'option')
    const { ledger, network, tasks } = this.#context
    await ledger.freshen(signal)
    const { committee } = ledger
    const members = committee.members.length
    ensure(
      faults === undefined || faults <= faultsAmong(members),
      'INVALID_INPUT',
      `Tolerating ${faults ?? 0} faults takes ${serversFor(faults ?? 0)} servers and the committee has ${members}; ask for at most ${faultsAmong(members)}`,
    )
    const access = writeAccess()
    const link = this.#linkOf(access)
    const isDoubtful = (member: Uint8Array): boolean => network.dialer.seemsDown(member)
    const generation = newGeneration({
      bucket: access.bucket,
      move: 0,
      attempt: 0,
      faults,
      committee,
      isDoubtful,
    })
    const kind = { singleWriter: writers === 'one', shamir: proof === 'shamir' }
    await link.submit(
      createBucket,
      { generation, endEpoch: committee.epoch + epochs, size, faults, ...kind },
      signal,
    )
    const bucket = await this.#handleOf(access)
    const steward = present(this.#tending(access).steward)
    await scoped([signal, tasks.signal], (inner) => steward.grants.deliver(generation, inner)).catch(
      (error: unknown) => {
        // It is paid for, so the caller gets its token, and the servers get their seats when they are back.
        steward.wake()
        if (!hasCode(error, 'UNAVAILABLE')) throw error
      },
    )
    return bucket
  }

  async open(token: string, options?: KeyOptions): Promise<Bucket> {
    const access = parseToken(token)
    const signal = signalOf(options)
    throwIfAborted(signal ?? this.#context.tasks.signal)
    await this.#context.ledger.lookUp((state) => liveBucket(state, access.bucket), signal)
    const isNew = !this.#tended.has(toBase64Url(access.bucket))
    const bucket = await this.#handleOf(access)
    if (isNew) this.#tended.get(bucket.id)?.steward?.wake()
    return bucket
  }

  async forget(token: string): Promise<void> {
    const link = this.#linkOf(parseToken(token))
    link.ensureWriter()
    await this.#drop(link.id)
  }

  /** Moves now whatever is due to move. */
  async settle(signal: AbortSignal): Promise<Settling> {
    let failed = 0
    const { state } = this.#context.ledger
    const live = [...this.#tended.values()].filter(({ link }) => buckets.live(state, link.id) !== undefined)
    await forEachAhead(live, SETTLED_AT_ONCE, ({ steward }) =>
      abortable(present(steward).tend('if-asked'), signal).catch((error: unknown) => {
        if (!hasCode(error, 'UNAVAILABLE', 'TIMEOUT', 'WRONG_EPOCH', 'NO_SPACE', 'EXPIRED')) throw error
        failed++
      }),
    )
    // A move is whole in itself; counting it would let one liar keep the rounds going.
    return { changed: 0, failed }
  }

  async #handleOf(access: Access): Promise<Bucket> {
    if (access.writer === undefined) return new Bucket(new Session(this.#linkOf(access)))
    const id = toBase64Url(access.bucket)
    if (!this.#secrets.has(id)) await this.#secrets.put(id, access.writer.secret)
    return new Bucket(this.#tending(access))
  }

  #tending(access: Access): Session {
    const id = toBase64Url(access.bucket)
    const session = this.#tended.get(id) ?? new Session(this.#linkOf(access))
    this.#tended.set(id, session)
    return session
  }

  #linkOf(access: Access): Link {
    return new Link(this.#context, this.#transport, access)
  }

  async #checkUp(): Promise<void> {
    const { state } = this.#context.ledger
    for (const [id, { steward }] of [...this.#tended]) {
      const record = buckets.get(state, id)
      if (record !== undefined && !buckets.isLive(state, record)) await this.#drop(id)
      else steward?.wake()
    }
  }

  async #drop(id: string): Promise<void> {
    const session = this.#tended.get(id)
    this.#tended.delete(id)
    await Promise.all([this.#secrets.delete(id), session?.counter?.erase(), session?.steward?.grants.erase()])
  }
}
