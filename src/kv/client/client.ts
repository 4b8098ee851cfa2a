import { toBase64Url } from '../../base/bytes.ts'
import { ensure, hasCode, present } from '../../base/errors.ts'
import { checked, signalOf } from '../../base/options.ts'
import { forEachAhead } from '../../base/pipeline.ts'
import { abortable, scoped, throwIfAborted } from '../../base/signals.ts'
import { Tended } from '../../generated/kv-state.ts'
import { endsSoon, type Lease } from '../../ledger/expiry.ts'
import type { ServiceContext, Settling } from '../../ledger/service.ts'
import type { Shelf } from '../../store/database.ts'
import { ensureAnyMemberHolds } from '../../upload/room.ts'
import { faultsAmong, serversFor } from '../generations.ts'
import { createBucket } from '../ledger/module.ts'
import { buckets, liveBucket } from '../ledger/records.ts'
import { type Access, parseToken, writeAccess } from '../tokens.ts'
import { Bucket } from './bucket.ts'
import { Link } from './link.ts'
import { BucketOptions, type KeyOptions } from './options.ts'
import { newGeneration } from './placement.ts'
import { Session } from './session.ts'
import { Transport } from './transport.ts'

export interface KeyValue {
  /** Keep the bucket's write token. If this is cancelled or cut short, `list` has the bucket if it was paid for. */
  create(options?: BucketOptions): Promise<Bucket>
  /** The buckets that this peer looks after, in no order. */
  list(options?: KeyOptions): Promise<Bucket[]>
  /** With a write token, this peer also looks after the bucket from now on, and keeps the token in its folder. */
  open(token: string, options?: KeyOptions): Promise<Bucket>
  /** Stops looking after a bucket, and removes its write token from this peer's folder. */
  forget(token: string): Promise<void>
}

const CHECK_UP_MS = 5 * 60 * 1000
const SETTLED_AT_ONCE = 16
/** The ledger's own answers. After any other error, the call may still take effect. */
const FINAL_REFUSALS = ['NO_CREDIT', 'INVALID_INPUT', 'EXPIRED', 'WRONG_EPOCH'] as const

/** Makes and opens buckets, and looks after those that this peer may write. */
export class KvClient implements KeyValue {
  readonly #context: ServiceContext
  readonly #transport: Transport
  readonly #secrets: Shelf<Tended>
  /** By bucket id. */
  readonly #tended = new Map<string, Session>()

  constructor(context: ServiceContext) {
    const { database, ledger, tasks } = context
    this.#context = context
    this.#transport = new Transport(context)
    this.#secrets = database.shelf('kv-writers/1', Tended)
    tasks.spawn('resuming the care of buckets', async () => {
      for await (const [, { secret }] of this.#secrets.entries())
        this.#tending(writeAccess(secret)).steward?.wake()
    })
    tasks.every(CHECK_UP_MS, 'checking buckets', () => this.#checkUp())
    ledger.updates.listen(({ changed, epochChanged }) => {
      if (epochChanged || changed === undefined) tasks.spawn('checking buckets', () => this.#checkUp())
    })
  }

  async create(options: BucketOptions = {}): Promise<Bucket> {
    const { writers, faults, epochs, size, proof, signal } = checked(BucketOptions, options, 'option')
    const { ledger, network } = this.#context
    await ledger.freshen(signal)
    throwIfAborted(signal)
    const { committee } = ledger
    const members = committee.members.length
    ensure(
      faults === undefined || faults <= faultsAmong(members),
      'INVALID_INPUT',
      `Tolerating ${faults ?? 0} faults takes ${serversFor(faults ?? 0)} servers and the committee has ${members}; ask for at most ${faultsAmong(members)}`,
    )
    if (options.size !== undefined)
      await ensureAnyMemberHolds(
        this.#context,
        Math.ceil(size / ((faults ?? faultsAmong(members)) + 1)),
        signal,
      )
    const access = writeAccess()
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
    const endEpoch = committee.epoch + epochs
    // Both are on disk before the payment, which may take effect however this call ends.
    const session = await this.#sessionOf(access, endEpoch)
    await present(session.steward).grants.owe(generation)
    try {
      await session.link.submit(createBucket, { generation, endEpoch, size, faults, ...kind }, signal)
    } catch (error) {
      if (hasCode(error, ...FINAL_REFUSALS)) await this.#drop(session.link.id)
      throw error
    }
    return this.#seated(session, signal)
  }

  async list(options?: KeyOptions): Promise<Bucket[]> {
    const signal = signalOf(options)
    const { ledger } = this.#context
    await ledger.refresh(signal)
    const all: Bucket[] = []
    for await (const [id, { secret }] of this.#secrets.entries()) {
      if (buckets.live(ledger.state, id) === undefined) continue
      all.push(await this.#seated(this.#tending(writeAccess(secret)), signal))
      throwIfAborted(signal)
    }
    return all
  }

  async open(token: string, options?: KeyOptions): Promise<Bucket> {
    const access = parseToken(token)
    const signal = signalOf(options)
    throwIfAborted(signal ?? this.#context.tasks.signal)
    const { endEpoch } = await this.#context.ledger.lookUp(
      (state) => liveBucket(state, access.bucket),
      signal,
    )
    const isNew = !this.#tended.has(toBase64Url(access.bucket))
    const bucket = new Bucket(await this.#sessionOf(access, endEpoch))
    if (isNew) this.#tended.get(bucket.id)?.steward?.wake()
    return bucket
  }

  async forget(token: string): Promise<void> {
    const link = this.#linkOf(parseToken(token))
    link.ensureWriter()
    await this.#drop(link.id)
  }

  /** Of the buckets that this peer may write. */
  endingLeases(): Lease[] {
    const { ledger } = this.#context
    return [...this.#tended.keys()].flatMap((id) => {
      const { endEpoch = 0 } = buckets.live(ledger.state, id) ?? {}
      return endsSoon(ledger, endEpoch) ? { kind: 'bucket', label: id, endEpoch } : []
    })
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

  async #sessionOf(access: Access, endEpoch: number): Promise<Session> {
    if (access.writer === undefined) return new Session(this.#linkOf(access))
    const id = toBase64Url(access.bucket)
    if (!this.#secrets.has(id)) await this.#secrets.put(id, { secret: access.writer.secret, endEpoch })
    return this.#tending(access)
  }

  /** Gives a bucket's servers their seats, if it is so new that none has one. */
  async #seated(session: Session, signal: AbortSignal | undefined): Promise<Bucket> {
    const steward = present(session.steward)
    const { generation } = session.link.record
    if (steward.grants.areAllOwed(generation)) {
      const deliver = (inner: AbortSignal): Promise<void> => steward.grants.deliver(generation, inner)
      // It is paid for, so the caller gets its token, and the servers get their seats when they can.
      await scoped([signal, this.#context.tasks.signal], deliver).catch(() => steward.wake())
    }
    return new Bucket(session)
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
    const { ledger } = this.#context
    for (const [id, { steward }] of [...this.#tended]) {
      const { endEpoch = 0 } = buckets.get(ledger.state, id) ?? this.#secrets.get(id) ?? {}
      if (endEpoch <= ledger.epoch.number) await this.#drop(id)
      else steward?.wake()
    }
  }

  async #drop(id: string): Promise<void> {
    const session = this.#tended.get(id)
    this.#tended.delete(id)
    await Promise.all([this.#secrets.delete(id), session?.counter?.erase(), session?.steward?.grants.erase()])
  }
}
