import { MiB, toHex } from '../../base/bytes.ts'
import { hasCode, HoldfastError } from '../../base/errors.ts'
import { KeyedLock, Limiter } from '../../base/limiter.ts'
import { abortable, atMost, scoped, throwIfAborted } from '../../base/signals.ts'
import type { Generation } from '../../generated/kv-state.ts'
import type { Servers } from '../rounds/round.ts'
import { type Content, Write } from '../rounds/write.ts'
import { DurableCounter } from './counter.ts'
import type { Link } from './link.ts'
import { Steward } from './steward.ts'

const OPERATIONS_AT_ONCE = 64
const MAX_WAITING_OPERATIONS = 65_536
/** A large value takes the place of several operations, which bounds the memory of fragments in flight. */
const BYTES_PER_TURN = MiB / 4
const MAX_MOVES_PER_OPERATION = 8
const CATCH_UP_MS = 2000
const MOVE_WAIT_MS = { reader: 15_000, writer: 120_000 }

/** Runs a bucket's operations to their end, across moves. Handles of one write token share one. */
export class Session {
  readonly link: Link
  /** Only a writer has these. */
  readonly steward: Steward | undefined
  readonly counter: DurableCounter | undefined
  readonly #turns = new Limiter(OPERATIONS_AT_ONCE, MAX_WAITING_OPERATIONS)
  readonly #writes = new KeyedLock()

  constructor(link: Link) {
    const { bucket, writer } = link.access
    this.link = link
    this.steward = writer && new Steward(link)
    this.counter = writer && new DurableCounter(link.context.database, bucket)
  }

  /** Writes of one key take effect in the order of their calls. */
  write(content: Content, signal: AbortSignal | undefined): Promise<void> {
    const { link } = this
    const write = new Write(content, link.record.singleWriter ? this.counter : undefined)
    const turns = 1 + Math.floor(content.value.length / BYTES_PER_TURN)
    return this.#writes.run(
      toHex(content.register),
      () => this.run((servers, generation) => write.run(servers, link.pen(generation)), signal, turns),
      signal,
    )
  }

  /** Runs `work` on the current generation, and again on the next if a move gets in its way. */
  run<T>(
    work: (servers: Servers, generation: Generation) => Promise<T>,
    signal: AbortSignal | undefined,
    turns = 1,
  ): Promise<T> {
    const { network, tasks } = this.link.context
    return scoped([signal, tasks.signal], (inner) =>
      network.line.during(inner, () => this.#turns.run(() => this.#acrossMoves(work, inner), inner, turns)),
    )
  }

  async #acrossMoves<T>(
    work: (servers: Servers, generation: Generation) => Promise<T>,
    signal: AbortSignal,
  ): Promise<T> {
    const { link } = this
    for (let moves = 0; moves <= MAX_MOVES_PER_OPERATION; moves++) {
      const { generation } = link.record
      try {
        return await link.during(generation, signal, (inner) =>
          work(link.servers(generation, inner), generation).catch((error: unknown) =>
            this.#awaitMove(error, inner),
          ),
        )
      } catch (error) {
        throwIfAborted(signal)
        if (!link.hasLeft(generation)) throw error
      }
    }
    throw new HoldfastError('UNAVAILABLE', 'The bucket keeps moving; try again shortly')
  }

  /** A failure may mean that the bucket is moving, or has moved unseen. If so, `signal` ends this wait. */
  async #awaitMove(cause: unknown, signal: AbortSignal): Promise<never> {
    const { steward } = this
    const { ledger } = this.link.context
    if (!hasCode(cause, 'WRONG_EPOCH', 'UNAVAILABLE')) throw cause
    await atMost(CATCH_UP_MS, signal, (limited) => ledger.refresh(limited))
    if (cause.code === 'UNAVAILABLE') throw cause
    await (steward === undefined
      ? atMost(MOVE_WAIT_MS.reader, signal, (limited) => ledger.updates.until(() => false, limited))
      : atMost(MOVE_WAIT_MS.writer, signal, (limited) => abortable(steward.tend('if-asked'), limited)))
    throw new HoldfastError(
      'UNAVAILABLE',
      'The bucket is being moved to other servers; try again, and if that lasts, open it with its write token to finish the move',
      { cause },
    )
  }
}
