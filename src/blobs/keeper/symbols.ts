// Both ends of a batch of symbols, which recovery and challenges share.
import { LRUCache } from 'lru-cache'
import { MiB, NO_BYTES, toBase64Url, toHex } from '../../base/bytes.ts'
import { deferred, type Deferred } from '../../base/deferred.ts'
import { ensure, HoldfastError, present, reportedError } from '../../base/errors.ts'
import { Grouped } from '../../base/grouped.ts'
import { range, sum } from '../../base/lists.ts'
import { Recent } from '../../base/recent.ts'
import { abortable, onAbort, Scope } from '../../base/signals.ts'
import { type Axis, type BlobShape, symbolBytes } from '../../coding/geometry.ts'
import { crossingSymbols, type ProvenSymbol } from '../../coding/slivers.ts'
import {
  SliverAxis,
  type SymbolAnswer,
  type SymbolAnswers,
  type SymbolRequest,
  type SymbolRequests,
} from '../../generated/blobs.ts'
import type { Exchange, Method } from '../../net/method.ts'
import { type Holder, keptBlob, type KeptBlob } from '../holders.ts'
import { type BlobRef, pairOf } from '../metadata.ts'
import { MAX_SYMBOLS_PER_BATCH, SYMBOL_BATCH_BYTES } from '../protocol.ts'
import type { KeeperParts } from './parts.ts'

/** A symbol with its proof and an opening, at most. */
function answerBytes(shape: BlobShape): number {
  return symbolBytes(shape) + 64 * Math.ceil(Math.log2(shape.shards)) + 96
}

const CACHE = { maxSize: 16 * MiB, ttl: 3000, ttlAutopurge: true }

/** Answers for symbols. Extending a sliver gives one for every shard, and others tend to ask for theirs soon after. */
export class SymbolServer {
  readonly #parts: KeeperParts
  readonly #extended = new LRUCache<string, Promise<ProvenSymbol[]>>(CACHE)

  constructor(parts: KeeperParts) {
    this.#parts = parts
  }

  /** `finish` may refuse a symbol, or add to it. A symbol goes only to the holder of the shard that it crosses. */
  async answer(
    { all, height }: SymbolRequests,
    { peer, signal }: Exchange,
    finish: (
      symbol: ProvenSymbol,
      blob: KeptBlob,
      request: SymbolRequest,
    ) => Promise<Partial<SymbolAnswer>> | Partial<SymbolAnswer>,
  ): Promise<SymbolAnswers> {
    const { ledger } = this.#parts
    await ledger.reach(height, peer, signal)
    const answers: SymbolAnswer[] = []
    let bytes = 0
    for (const request of all) {
      signal.throwIfAborted()
      const blank = { data: NO_BYTES, proof: NO_BYTES, refusal: '' }
      try {
        ensure(
          ledger.committee.shardsOf(peer).includes(request.target),
          'UNAUTHORIZED',
          'The shard is not theirs',
        )
        const blob = keptBlob(ledger, request.blobId)
        ensure((bytes += answerBytes(blob)) <= SYMBOL_BATCH_BYTES, 'TOO_LARGE', 'The batch is too large')
        const symbols = await this.#extend(blob, request.shard, request.axis)
        answers.push({
          ...blank,
          ...(await finish(present(symbols[pairOf(blob, request.target)]), blob, request)),
        })
      } catch (error) {
        if (!(error instanceof HoldfastError)) throw error
        answers.push({ ...blank, refusal: error.code })
      }
    }
    return { all: answers }
  }

  #extend(blob: KeptBlob, shard: number, axis: Axis): Promise<ProvenSymbol[]> {
    const { slivers, ledger } = this.#parts
    // A challenge must find the sliver on disk, not in what an earlier phase left here.
    const key = [toBase64Url(blob.blobId), shard, axis, ledger.epoch.number, ledger.epoch.phase].join()
    let symbols = this.#extended.get(key)
    if (symbols === undefined) {
      symbols = slivers.sliver(blob.blobId, shard, axis).then((sliver) => {
        ensure(sliver !== undefined, 'NOT_FOUND', 'This member lacks the sliver')
        return crossingSymbols(blob, axis, sliver, range(blob.shards))
      })
      this.#extended.set(key, symbols, { size: blob.shards * answerBytes(blob) })
      symbols.catch(() => this.#extended.delete(key))
    }
    return symbols
  }
}

interface Wanted {
  request: SymbolRequest
  bytes: number
  signal: AbortSignal
  answer: Deferred<SymbolAnswer>
}

/** Asks for symbols one by one, and sends those that wait for the same peer together. */
export class SymbolFetcher {
  readonly #parts: KeeperParts
  readonly #method: Method<SymbolRequests, SymbolAnswers>
  readonly #queues = new Recent<string, Grouped<Wanted>>(2048)

  constructor(parts: KeeperParts, method: Method<SymbolRequests, SymbolAnswers>) {
    this.#parts = parts
    this.#method = method
  }

  /** The symbol where the holder's sliver of `axis` crosses our `target` shard. It is not yet checked. */
  fetch(
    blob: BlobRef,
    { peer, shard }: Holder,
    axis: Axis,
    target: number,
    signal: AbortSignal,
  ): Promise<SymbolAnswer> {
    const queue = this.#queues.obtain(toHex(peer), () => new Grouped((wanted) => this.#sendAll(peer, wanted)))
    const request = { blobId: blob.blobId, shard, axis: SliverAxis[axis], target }
    const answer = deferred<SymbolAnswer>()
    void queue.add({ request, bytes: answerBytes(blob), signal, answer })
    return abortable(answer.promise, signal)
  }

  async #sendAll(peer: Uint8Array, wanted: Wanted[]): Promise<void> {
    const { network, ledger } = this.#parts
    let waiting = wanted
    while ((waiting = waiting.filter(({ signal }) => !signal.aborted)).length > 0) {
      const batch = waiting.splice(0, batchLength(waiting))
      const scope = new Scope()
      let wanting = batch.length
      const stops = batch.map(({ signal }) => onAbort(signal, () => --wanting === 0 && scope.close()))
      try {
        const requests = { all: batch.map(({ request }) => request), height: ledger.height }
        const { all } = await network.call(peer, this.#method, requests, { signal: scope.signal })
        batch.forEach(({ answer }, at) => {
          const given = all[at]
          if (given?.refusal === '') answer.resolve(given)
          else answer.reject(reportedError(given?.refusal ?? 'INVALID_INPUT', 'A member gave no symbol'))
        })
      } catch (error) {
        // A peer that fails one batch would fail the next too.
        const failed = scope.signal.aborted ? batch : [...batch, ...waiting.splice(0)]
        for (const { answer } of failed) answer.reject(error)
      } finally {
        for (const stop of stops) stop()
      }
    }
  }
}

function batchLength(waiting: readonly Wanted[]): number {
  let length = Math.min(waiting.length, MAX_SYMBOLS_PER_BATCH)
  let bytes = sum(waiting.slice(0, length).map((wanted) => wanted.bytes))
  while (length > 1 && bytes > SYMBOL_BATCH_BYTES) bytes -= present(waiting[--length]).bytes
  return length
}
