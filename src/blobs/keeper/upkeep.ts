import { fromBase64Url, MiB, toBase64Url } from '../../base/bytes.ts'
import { Changes } from '../../base/changes.ts'
import { ensure, hasCode, HoldfastError, present } from '../../base/errors.ts'
import { KeyedLock } from '../../base/limiter.ts'
import { forEachAhead } from '../../base/pipeline.ts'
import { RateLimit } from '../../base/rate.ts'
import { abortable, sleep, throwIfAborted } from '../../base/signals.ts'
import { pairBytes } from '../../coding/geometry.ts'
import { Phase } from '../../generated/ledger-state.ts'
import type { Settling } from '../../ledger/service.ts'
import { SLOWEST_RATE } from '../../net/window.ts'
import { keptBlob } from '../holders.ts'
import { blobs, isKept, isWorthHolding } from '../ledger/records.ts'
import type { KeeperParts } from './parts.ts'
import { Recovery } from './recovery.ts'

/** The writer's own upload usually arrives within the least time, and it gives up after the most. */
const GRACE_MS = { least: 5000, most: 10_000 }
const RETRY_MS = 5000
const HANDOVER_RETRY_MS = 250
/** A shard that is being handed on stays for this long after its latest transfer. */
const TRANSFER_GRACE_MS = 30_000
const MAX_QUEUED = 50_000
const BLOBS_AT_ONCE = 16
const RECOVERED_BYTES_PER_SECOND = 32 * MiB

/**
 * Makes the disk match the ledger: it recovers the pairs that this member should have, and collects
 * those that it should not. It keeps no record of its own, so after a restart it just carries on.
 */
export class Upkeep {
  readonly #parts: KeeperParts
  readonly #recovery: Recovery
  readonly #rate = new RateLimit(RECOVERED_BYTES_PER_SECOND, RECOVERED_BYTES_PER_SECOND)
  readonly #locks = new KeyedLock()
  /** Blobs to look at, and when. */
  readonly #queue = new Map<string, number>()
  readonly #suspects = new Set<string>()
  /** Blobs whose last recovery found too few pieces. */
  readonly #lost = new Set<string>()
  readonly #transferredAt = new Map<number, number>()
  readonly #changes = new Changes()
  #owesFullPass = true
  #phase: Phase

  constructor(parts: KeeperParts) {
    this.#parts = parts
    this.#recovery = new Recovery(parts)
    this.#phase = parts.ledger.epoch.phase
  }

  get unrecoverable(): string[] {
    const { state } = this.#parts.ledger
    return [...this.#lost].filter(
      (id) => isKept(state, blobs.get(state, id)) && (this.#suspects.has(id) || !this.#isInOrder(id)),
    )
  }

  start(): void {
    const { ledger, slivers, tasks } = this.#parts
    ledger.updates.listen(({ changed, epochChanged }) => {
      const handoverEnded = this.#phase === Phase.HANDOVER && ledger.epoch.phase !== Phase.HANDOVER
      this.#phase = ledger.epoch.phase
      if (epochChanged || handoverEnded) this.#oweFullPass()
      if (this.#ownShards().length + this.#formerShards().length === 0) return
      for (const id of blobs.keysAmong(changed ?? []))
        if (!this.#isInOrder(id)) this.#enqueue(id, this.#graceFor(id))
    })
    slivers.damage.listen((blobId) => {
      const id = toBase64Url(blobId)
      if (this.#suspects.has(id) || this.#suspects.size >= MAX_QUEUED) return
      this.#suspects.add(id)
      this.#enqueue(id, 0)
    })
    tasks.whenever(
      this.#changes,
      () => this.#owesFullPass,
      'blob upkeep',
      (signal) => this.#backgroundPass(signal),
    )
    tasks.whenever(
      this.#changes,
      () => this.#queue.size > 0,
      'blob upkeep',
      (signal) => this.#tendAll(this.#takeDue(), signal),
    )

    ledger.membership.before(Phase.HANDOVER, async (signal) => {
      const epoch = ledger.epoch.number
      while (
        (
          await this.#tendAll(
            this.#keptBlobs((certified) => certified < epoch),
            signal,
          )
        ).failed > 0
      )
        await sleep(HANDOVER_RETRY_MS, signal)
    })
  }

  noteTransfer(shard: number): void {
    this.#transferredAt.set(shard, performance.now())
  }

  /** Looks at every blob now, with no grace. */
  async settle(signal: AbortSignal): Promise<Settling> {
    this.#transferredAt.clear()
    const collected = await this.#tendAll(this.#parts.slivers.blobIds(), signal)
    const recovered = await this.#tendAll(this.#keptBlobs(), signal)
    return { changed: collected.changed + recovered.changed, failed: recovered.failed }
  }

  /** Most changes are a writer's own steps. A blob that is still being written is due again once it is certified. */
  #isInOrder(id: string): boolean {
    const { ledger, slivers } = this.#parts
    const blob = blobs.live(ledger.state, id)
    if (blob === undefined || blob.condemnedAt > 0) return false
    if (blob.certifiedEpoch === undefined) return isWorthHolding(ledger.state, id, blob)
    return this.#ownShards().every((shard) => slivers.lists(present(fromBase64Url(id)), shard))
  }

  #graceFor(id: string): number {
    const { ledger } = this.#parts
    const size = blobs.live(ledger.state, id)?.size ?? 0
    const bytes = this.#ownShards().length * pairBytes({ size, shards: ledger.genesis.shards })
    return Math.min(GRACE_MS.least + bytes / SLOWEST_RATE, GRACE_MS.most)
  }

  #oweFullPass(): void {
    this.#owesFullPass = true
    this.#changes.announce()
  }

  async #backgroundPass(signal: AbortSignal): Promise<void> {
    const { ledger, slivers } = this.#parts
    this.#owesFullPass = false
    // What an old state calls surplus may be due again in the newest.
    await ledger.refresh(signal)
    await this.#tendAll(slivers.blobIds(), signal)
    // Only earlier epochs' blobs can be challenged in this one, so they go first.
    const epoch = ledger.epoch.number
    await this.#tendAll(
      this.#keptBlobs((certified) => certified < epoch),
      signal,
    )
    await this.#tendAll(
      this.#keptBlobs((certified) => certified >= epoch),
      signal,
    )
  }

  #enqueue(id: string, delayMs: number): void {
    const dueAt = performance.now() + delayMs
    if (this.#queue.size >= MAX_QUEUED) this.#oweFullPass()
    else this.#queue.set(id, Math.min(dueAt, this.#queue.get(id) ?? Infinity))
    this.#changes.announce()
  }

  #takeDue(): Uint8Array[] {
    const now = performance.now()
    const due = [...this.#queue].filter(([, dueAt]) => dueAt <= now).map(([id]) => id)
    for (const id of due) this.#queue.delete(id)
    return due.map((id) => present(fromBase64Url(id)))
  }

  async *#keptBlobs(isWanted: (certifiedEpoch: number) => boolean = () => true): AsyncGenerator<Uint8Array> {
    const { ledger } = this.#parts
    if (this.#ownShards().length === 0) return
    for await (const [id, blob] of ledger.scan(blobs)) {
      if (isKept(ledger.state, blob) && isWanted(blob.certifiedEpoch)) yield present(fromBase64Url(id))
    }
  }

  async #tendAll(
    blobIds: Iterable<Uint8Array> | AsyncIterable<Uint8Array>,
    signal: AbortSignal,
  ): Promise<Settling> {
    const { tasks } = this.#parts
    const tally = { changed: 0, failed: 0 }
    const tend = async (blobId: Uint8Array, inner: AbortSignal): Promise<void> => {
      const id = toBase64Url(blobId)
      try {
        // A recovery that has begun goes on when its pass ends, as it does with the handover.
        const tending = this.#locks.run(id, () => this.#tend(blobId, tasks.signal), inner)
        tasks.spawn('blob upkeep', () => tending.catch(() => undefined))
        const changed = await abortable(tending, inner)
        tally.changed += changed
        this.#lost.delete(id)
      } catch (error) {
        throwIfAborted(inner)
        const level =
          error instanceof HoldfastError && !hasCode(error, 'NOT_FOUND', 'NO_SPACE') ? 'debug' : 'warn'
        this.#parts.log[level]({ err: error }, `cannot recover blob ${id} now`)
        // A blob that is lost for good must not hold up the handover of all the others.
        if (!hasCode(error, 'NOT_FOUND')) tally.failed++
        else if (this.#lost.size < MAX_QUEUED) this.#lost.add(id)
        this.#enqueue(id, hasCode(error, 'NOT_FOUND', 'NO_SPACE') ? 12 * RETRY_MS : RETRY_MS)
      }
    }
    await forEachAhead(blobIds, BLOBS_AT_ONCE, tend, signal)
    return tally
  }

  /** Returns how many pieces it recovered or deleted. */
  async #tend(blobId: Uint8Array, signal: AbortSignal): Promise<number> {
    const { ledger, slivers } = this.#parts
    const missing = await this.#missingShards(blobId)
    if (missing.length > 0) {
      const blob = keptBlob(ledger, blobId)
      // A damaged pair's room is its own, but a new one that cannot be kept is not worth fetching.
      const newBytes = pairBytes(blob) * missing.filter((shard) => !slivers.lists(blobId, shard)).length
      ensure(
        newBytes === 0 || newBytes <= this.#parts.pieces.room,
        'NO_SPACE',
        'This peer has no room for its shards',
      )
      await this.#rate.take(missing.length * pairBytes(blob), signal)
      await this.#recovery.recover(blob, missing, signal)
      this.#parts.repairs.announce({ service: 'blobs', item: toBase64Url(blobId), pieces: missing.length })
    }
    this.#suspects.delete(toBase64Url(blobId))
    return (
      missing.length +
      (await slivers.exclusively(blobId, () => slivers.keepOnly(blobId, () => this.#toKeep(blobId))))
    )
  }

  async #missingShards(blobId: Uint8Array): Promise<number[]> {
    const { ledger, slivers } = this.#parts
    const id = toBase64Url(blobId)
    if (!isKept(ledger.state, blobs.get(ledger.state, id))) return []
    const missing: number[] = []
    for (const shard of this.#ownShards()) {
      const isHeld = this.#suspects.has(id)
        ? await slivers.isWhole(blobId, shard)
        : slivers.lists(blobId, shard)
      if (!isHeld) missing.push(shard)
    }
    return missing
  }

  #toKeep(blobId: Uint8Array): { shards: readonly number[]; evidence: boolean } {
    const { ledger } = this.#parts
    const id = toBase64Url(blobId)
    const blob = blobs.live(ledger.state, id)
    if (blob === undefined || blob.condemnedAt > 0) return { shards: [], evidence: blob !== undefined }
    if (!isWorthHolding(ledger.state, id, blob)) return { shards: [], evidence: true }
    const isMoving = (shard: number): boolean =>
      performance.now() - (this.#transferredAt.get(shard) ?? -Infinity) < TRANSFER_GRACE_MS
    const handedOn = this.#formerShards().filter(
      (shard) => ledger.epoch.phase === Phase.HANDOVER || isMoving(shard),
    )
    if (handedOn.some(isMoving)) this.#enqueue(id, TRANSFER_GRACE_MS)
    return { shards: [...this.#ownShards(), ...handedOn], evidence: true }
  }

  #ownShards(): readonly number[] {
    return this.#parts.ledger.committee.shardsOf(this.#parts.signer.publicKey)
  }

  #formerShards(): readonly number[] {
    return this.#parts.ledger.previousCommittee.shardsOf(this.#parts.signer.publicKey)
  }
}
