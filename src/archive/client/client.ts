import { Readable } from 'node:stream'
import { concat, equalBytes, MiB, toHex } from '../../base/bytes.ts'
import { decode, required } from '../../base/codec.ts'
import { ensure } from '../../base/errors.ts'
import { sum } from '../../base/lists.ts'
import { forEachAhead, inBatches, mapAhead } from '../../base/pipeline.ts'
import { inSegments } from '../../base/segments.ts'
import { abortable, scoped, throwIfAborted } from '../../base/signals.ts'
import { type ArchiveRecord, type LeaseUses, type Stripe, StripeList } from '../../generated/archive-state.ts'
import type { CallType } from '../../ledger/module.ts'
import { storageCost } from '../../ledger/rules/payments.ts'
import type { Health } from '../../ledger/health.ts'
import type { ServiceContext } from '../../ledger/service.ts'
import { type Reporting, withProgress } from '../../upload/client/progress.ts'
import type { ProvisionalLease } from '../../upload/parts.ts'
import type { Holders } from '../../upload/room.ts'
import { releaseLeases, useLeases, USES_PER_CALL } from '../ledger/leasing.ts'
import { deleteArchive, MAX_RECORD_BYTES, publishArchive } from '../ledger/owning.ts'
import { archives, leases, liveArchive, OWNER_BYTES, ownerPrefix } from '../ledger/records.ts'
import { Locator } from '../locate.ts'
import { Retriever } from '../retrieve.ts'
import { leastHolders, shapeFor, storedBytes, stripeBytesFor } from '../shape.ts'
import { healthOf } from './health.ts'
import { checkStripe } from './outer.ts'
import { OwnStripeLeases } from './own-parts.ts'
import { StripeReader } from './reader.ts'
import { archiveHolders } from './room.ts'
import { Capability } from './secrets.ts'
import { StripeWriter } from './writer.ts'

export interface Archiving extends Reporting {
  /** Of the whole stream, if that is known before it is read. */
  size?: number
  endEpoch: number
  lease: ProvisionalLease
  name: string
  contentType: string
  signal: AbortSignal
}

export interface Summary {
  capability: Capability
  size: number
  name: string
  contentType: string
  endEpoch: number
}

export interface OpenArchive extends Summary {
  record: ArchiveRecord
  /** The file's stripes, and then those that list them, level by level. */
  levels: Stripe[][]
}

const STRIPES_IN_FLIGHT = 2
/** More than this are listed in stripes of their own. */
const STRIPES_IN_ROOT = 4
const LISTED_STRIPE_BYTES = 458
const MAX_LEVEL = 2
const MAX_LIST_BYTES = 256 * MiB
const MAX_STRIPES = 2 ** 19
const CALLS_IN_FLIGHT = 4
const FETCH_PATIENCE_MS = 500

export class ArchiveClient {
  readonly parts: OwnStripeLeases
  readonly #context: ServiceContext
  readonly #locator: Locator
  readonly #retriever: Retriever
  readonly #writer: StripeWriter
  readonly #reader: StripeReader

  constructor(context: ServiceContext) {
    this.parts = new OwnStripeLeases(context)
    this.#context = context
    this.#locator = new Locator(context)
    this.#retriever = new Retriever(context, this.#locator.registry, FETCH_PATIENCE_MS)
    this.#writer = new StripeWriter(context, this.#locator)
    this.#reader = new StripeReader(this.#retriever, context.network.line)
  }

  get mayRestOnOnePeer(): boolean {
    const { redundancy } = this.#writer
    return leastHolders(redundancy) <= redundancy.needed
  }

  /** If it is this peer's, and has not expired. */
  ownSummary(capability: Capability): Summary | undefined {
    const record = archives.live(this.#context.ledger.state, capability.recordKey)
    return record !== undefined && this.#isOwn(capability) ? summaryOf(capability, record) : undefined
  }

  async put(bytes: AsyncIterable<Uint8Array>, archiving: Archiving): Promise<Summary> {
    const { ledger, signer, tasks } = this.#context
    const { endEpoch, name, contentType, signal } = archiving
    ensureFewEnough(Math.ceil((archiving.size ?? 0) / stripeBytesFor(this.#writer.redundancy)))
    let stripes = await this.#writeAll(bytes, archiving)
    const size = sum(stripes.map((stripe) => stripe.size))
    const levels = [stripes]
    while (stripes.length > STRIPES_IN_ROOT) {
      const list = StripeList.encode({ level: levels.length - 1, size, stripes })
      stripes = await this.#writeAll(Readable.from([list]), { ...archiving, onStored: () => undefined })
      levels.push(stripes)
    }
    const list = { level: levels.length - 1, size, stripes }
    const { capability, sealed } = Capability.seal(signer.publicKey, { list, name, contentType })
    const record = {
      handle: capability.handle,
      root: sealed,
      ownersKey: capability.sealFor(signer),
      endEpoch,
    }
    await archiving.lease.settle()
    throwIfAborted(signal)
    // The first call pays for the rest of the time, so the second follows even if the caller has left.
    const publication = this.#tellLeases(useLeases, capability, levels.flat(), endEpoch, tasks.signal).then(
      () => ledger.submit(publishArchive, record),
    )
    await abortable(publication, signal)
    return summaryOf(capability, await this.#record(capability, signal))
  }

  /** For one epoch. */
  price(size: number): number {
    const { genesis } = this.#context.ledger
    const { redundancy } = this.#writer
    const full = stripeBytesFor(redundancy)
    const priceOf = (bytes: number): number =>
      storageCost(genesis, storedBytes(shapeFor(bytes, redundancy)), 1)
    const whole = Math.max(1, Math.ceil(size / full)) - 1
    const listing =
      whole < STRIPES_IN_ROOT
        ? storageCost(genesis, MAX_RECORD_BYTES, 1)
        : this.price((whole + 1) * LISTED_STRIPE_BYTES)
    return whole * priceOf(full) + priceOf(size - whole * full) + listing
  }

  holders(): Holders {
    return archiveHolders(this.#locator.registry.roll, this.#context.signer.publicKey)
  }

  async open(capability: Capability, signal: AbortSignal): Promise<OpenArchive> {
    await this.#context.ledger.freshen(signal)
    return this.#open(capability, signal)
  }

  /** Fetches only the stripes that the range touches. */
  read(
    { levels: [stripes = []] }: Pick<OpenArchive, 'levels'>,
    start: number,
    end: number,
    signal: AbortSignal,
  ): AsyncGenerator<Uint8Array> {
    let next = 0
    const touched = stripes
      .map((stripe) => ({ stripe, offset: (next += stripe.size) - stripe.size }))
      .filter(({ stripe, offset }) => Math.max(start, offset) < Math.min(end, offset + stripe.size))
    return mapAhead(touched, STRIPES_IN_FLIGHT, async ({ stripe, offset }) =>
      (await this.#reader.read(stripe, signal)).subarray(Math.max(0, start - offset), end - offset),
    )
  }

  async status(
    capability: Capability,
    signal: AbortSignal,
  ): Promise<{ size: number; endEpoch: number; health: Health }> {
    const { size, record, levels } = await this.#open(capability, signal)
    const health = await healthOf(levels.flat(), this.#locator, this.#retriever, signal)
    return { size, endEpoch: record.endEpoch, health }
  }

  /** Returns the new end. */
  async extend(capability: Capability, epochs: number, signal: AbortSignal): Promise<number> {
    await this.#ensureOwn(capability, signal)
    const { record, levels } = await this.#open(capability, signal)
    const endEpoch = record.endEpoch + epochs
    await this.#tellLeases(useLeases, capability, levels.flat(), endEpoch, signal)
    await this.#context.ledger.submit(publishArchive, { ...record, endEpoch }, signal)
    return endEpoch
  }

  /** From the bottom up, so that after an interruption what is left can still be found. */
  async delete(capability: Capability, signal: AbortSignal): Promise<void> {
    const { ledger } = this.#context
    await this.#ensureOwn(capability, signal)
    const isReleased = ({ lease }: Stripe): boolean => leases.live(ledger.state, toHex(lease)) === undefined
    const { levels } = await this.#open(capability, signal, (stripes) => stripes.some(isReleased))
    for (const stripes of levels) await this.#tellLeases(releaseLeases, capability, stripes, 0, signal)
    await ledger.submit(deleteArchive, capability.handle, signal)
  }

  async *list(): AsyncGenerator<Summary> {
    const { ledger, signer } = this.#context
    for await (const [, record] of ledger.scan(archives, ownerPrefix(signer.publicKey))) {
      yield summaryOf(Capability.recover(signer, record), record)
    }
  }

  #writeAll(bytes: AsyncIterable<Uint8Array>, archiving: Archiving): Promise<Stripe[]> {
    const { redundancy } = this.#writer
    return scoped([archiving.signal], async (signal) => {
      const stripes: Stripe[] = []
      const written = mapAhead(inSegments(bytes, stripeBytesFor(redundancy)), STRIPES_IN_FLIGHT, (plain) =>
        withProgress(plain.length, archiving, (route) =>
          this.#writer.write(plain, redundancy, archiving.lease.pay, signal, route),
        ),
      )
      for await (const stripe of written) ensureFewEnough(stripes.push(stripe))
      return stripes
    })
  }

  async #open(
    capability: Capability,
    signal: AbortSignal,
    stopsAt: (stripes: Stripe[]) => boolean = () => false,
  ): Promise<OpenArchive> {
    const record = await this.#record(capability, signal)
    const summary = summaryOf(capability, record)
    let list = required(capability.unseal(record.root).list, 'list of stripes')
    const levels: Stripe[][] = []
    for (;;) {
      const { level, stripes } = list
      const length = sum(stripes.map((stripe) => stripe.size))
      const fits = level === 0 ? length === summary.size : level <= MAX_LEVEL && length <= MAX_LIST_BYTES
      ensure(
        fits && stripes.length > 0 && levels.length <= MAX_LEVEL,
        'INCONSISTENT',
        "The archive's writer listed its stripes wrongly",
      )
      stripes.forEach(checkStripe)
      levels.unshift(stripes)
      if (level === 0 || stopsAt(stripes)) return { ...summary, record, levels }
      const parts = []
      for await (const part of this.read({ levels }, 0, length, signal)) parts.push(part)
      list = decode(StripeList, concat(parts), 'list of stripes')
    }
  }

  #record(capability: Capability, signal: AbortSignal): Promise<ArchiveRecord> {
    return this.#context.ledger.lookUp((state) => liveArchive(state, capability.recordKey), signal)
  }

  async #ensureOwn(capability: Capability, signal: AbortSignal): Promise<void> {
    await this.#record(capability, signal)
    ensure(
      this.#isOwn(capability),
      'UNAUTHORIZED',
      'Only the peer that stored an archive can extend or delete it',
    )
  }

  #isOwn({ owner }: Capability): boolean {
    return equalBytes(owner, this.#context.signer.publicKey.subarray(0, OWNER_BYTES))
  }

  #tellLeases(
    call: CallType<LeaseUses>,
    capability: Capability,
    stripes: readonly Stripe[],
    endEpoch: number,
    signal: AbortSignal,
  ): Promise<void> {
    const all = stripes.map(({ lease }) => ({ lease, tag: capability.tagFor(lease) }))
    return forEachAhead(
      inBatches(all, USES_PER_CALL),
      CALLS_IN_FLIGHT,
      (uses, inner) => this.#context.ledger.submit(call, { uses, endEpoch }, inner),
      signal,
    )
  }
}

function ensureFewEnough(stripes: number): void {
  ensure(stripes <= MAX_STRIPES, 'TOO_LARGE', `An archive has at most ${MAX_STRIPES} stripes; split the file`)
}

function summaryOf(capability: Capability, { root, endEpoch }: ArchiveRecord): Summary {
  const { list, name, contentType } = capability.unseal(root)
  return { capability, size: list?.size ?? 0, name, contentType, endEpoch }
}
