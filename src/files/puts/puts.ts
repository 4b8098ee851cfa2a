import { ensure, hasCode, HoldfastError, toError } from '../../base/errors.ts'
import { inGroupsOf, sum } from '../../base/lists.ts'
import { abortable, Scope, sleep, throwIfAborted } from '../../base/signals.ts'
import type { ServiceContext } from '../../ledger/service.ts'
import { type OwnPart, PARTS_PER_RELEASE, type ProvisionalLease } from '../../upload/parts.ts'
import { RoomCheck } from '../../upload/room.ts'
import type { ClassName, StorageClass } from '../storage-class.ts'
import { Admission, unusedParts } from './admission.ts'
import { idOfLeftovers, idOfPut } from './ids.ts'
import { PutJournal } from './journal.ts'
import { PutLease } from './put-lease.ts'

export interface UnfinishedPut {
  /** For `delete`. It reads nothing. */
  id: string
  class: ClassName
  /** Empty if it had none, or if this peer's folder has no note of the put. */
  name: string
  /** Of the whole file, if that was known. */
  size?: number
  /** About how many bytes it has paid for, and shares with no finished file. */
  stored: number
  /** They lapse when this epoch begins. */
  endEpoch: number
  running: boolean
}

export interface PutTerms {
  storage: StorageClass
  name: string
  /** As its user knows it. */
  size: number | undefined
  /** After any encryption. */
  storedSize: number | undefined
  endEpoch: number
}

interface Running extends PutTerms {
  id: string
  lease: PutLease
}

interface Found extends Pick<UnfinishedPut, 'id' | 'name' | 'size' | 'running'> {
  parts: OwnPart[]
}

/** A put that is done sooner writes nothing to the journal. */
const NOTING_MS = 1000

/** This peer's puts, while they run and after they have failed. */
export class Puts {
  readonly #context: ServiceContext
  readonly #classes: readonly StorageClass[]
  readonly #journal: PutJournal
  readonly #room: RoomCheck
  readonly #running = new Set<Running>()
  readonly #admissions = new Set<Admission>()
  /** No part is bought while a deletion that may take it is under way. */
  #deletions: Promise<unknown> = Promise.resolve()

  constructor(classes: readonly StorageClass[], context: ServiceContext) {
    const { ledger, database, tasks } = context
    this.#context = context
    this.#classes = classes
    this.#journal = new PutJournal(database)
    this.#room = new RoomCheck(context)
    ledger.updates.listen(({ epochChanged }) => {
      if (epochChanged) tasks.spawn('forgetting puts', () => this.#journal.prune(ledger.epoch.number))
    })
  }

  /** `work` pays for each part through the lease, and buys the rest of the time as it publishes the file. */
  async run<T>(
    terms: PutTerms,
    outer: AbortSignal,
    work: (lease: ProvisionalLease, signal: AbortSignal) => Promise<T>,
  ): Promise<T> {
    const { storage, name, size, storedSize, endEpoch } = terms
    const lease = new PutLease(this.#context.ledger, storage.parts, endEpoch)
    const admission = new Admission(this.#context, {
      storage,
      lease,
      size: storedSize,
      mayFit: storedSize === undefined ? undefined : this.#room.begin(storedSize, () => storage.holders()),
      running: this.#admissions,
    })
    const put = { ...terms, id: idOfPut(storage.name, name, size), lease }
    const scope = new Scope([outer])
    const { signal } = scope
    const pay: ProvisionalLease['pay'] = async (purchase, paying) => {
      lease.claim(purchase)
      await abortable(this.#deletions, paying, signal)
      await admission.admit(purchase, signal)
      throwIfAborted(signal)
      await lease.buy(purchase, paying)
    }
    const outcome = { isFinished: false }
    const noted = this.#keepNotes(put, outcome, signal)
    this.#context.tasks.spawn('noting a put', () => noted)
    lease.keepAlive(signal).catch((error: unknown) => scope.close(asCoded(error)))
    this.#running.add(put)
    this.#admissions.add(admission)
    try {
      await admission.begin(signal)
      const result = await work({ pay, settle: () => lease.settle() }, signal)
      outcome.isFinished = true
      return result
    } catch (error) {
      if (hasCode(error, 'NO_SPACE')) this.#room.noteShortage()
      throw error
    } finally {
      scope.close()
      this.#admissions.delete(admission)
      if (!outcome.isFinished) await noted
      this.#running.delete(put)
    }
  }

  async *list(): AsyncGenerator<UnfinishedPut> {
    for (const storage of this.#classes) {
      for (const { parts, ...put } of await this.#find(storage)) {
        const stored = Math.min(put.size ?? Infinity, sum(parts.map(({ size }) => size)))
        yield { ...put, class: storage.name, stored, endEpoch: latestEnd(parts) }
      }
    }
  }

  /** Whatever a file or another put needs stays. */
  delete(id: string, signal: AbortSignal): Promise<void> {
    const deletion = this.#deletions.then(() => this.#delete(id, signal))
    this.#deletions = deletion.catch(() => undefined)
    return abortable(deletion, signal)
  }

  async #delete(id: string, signal: AbortSignal): Promise<void> {
    for (const storage of this.#classes) {
      const claimed = new Set([...this.#running].flatMap(({ lease }) => [...lease.keys]))
      const all = await this.#find(storage)
      const put = all.find((each) => each.id === id)
      if (put === undefined) continue
      ensure(!put.running, 'BUSY', 'That put is still running; stop it first')
      for (const other of all) if (other !== put) for (const { key } of other.parts) claimed.add(key)
      const keys = put.parts.flatMap(({ key }) => (claimed.has(key) ? [] : [key]))
      for (const batch of inGroupsOf(PARTS_PER_RELEASE, keys)) {
        throwIfAborted(signal)
        const parts = unusedAmong(storage, batch)
        if (parts.length > 0) await storage.parts.release(parts)
      }
      const kept = unusedAmong(storage, keys)
      const page = { className: storage.name, name: '', endEpoch: latestEnd(kept), isDeleted: true }
      if (kept.length > 0)
        await this.#journal.add(idOfPut(storage.name), { ...page, parts: kept.map(({ key }) => key) })
      return this.#journal.remove(id)
    }
    throw new HoldfastError(
      'NOT_FOUND',
      `There is no ${id}; \`holdfast ls --unfinished\` lists those that are left`,
    )
  }

  /** The puts of a class that have parts that no file uses. */
  async #find(storage: StorageClass): Promise<Found[]> {
    const unused = await unusedParts(storage)
    const running = [...this.#running].filter((put) => put.storage === storage)
    const noted = [...(await this.#journal.read())].filter(([, { className }]) => className === storage.name)
    const known = new Set<string>()
    const puts = new Map<string, Omit<Found, 'parts'> & { keys: Set<string> }>()
    const add = ({ id, name, size }: Omit<Found, 'parts' | 'running'>, keys: Iterable<string>): void => {
      const put = puts.get(id) ?? {
        id,
        name,
        size,
        running: running.some((each) => each.id === id),
        keys: new Set(),
      }
      for (const key of keys) put.keys.add(key)
      puts.set(id, put)
    }
    for (const [id, page] of noted) if (!page.isDeleted) add({ id, ...page }, page.parts)
    for (const put of running) add(put, put.lease.keys)
    for (const keys of [...noted.map(([, { parts }]) => parts), ...running.map(({ lease }) => lease.keys)])
      for (const key of keys) known.add(key)
    add(
      { id: idOfLeftovers(storage.name), name: '' },
      unused.flatMap(({ key }) => (known.has(key) ? [] : [key])),
    )
    return [...puts.values()]
      .map(({ keys, ...put }) => ({ ...put, parts: unusedAmong(storage, [...keys]) }))
      .filter(({ parts }) => parts.length > 0)
  }

  /** A put goes on without its notes, since the ledger still shows its parts. */
  async #keepNotes(put: Running, outcome: { isFinished: boolean }, signal: AbortSignal): Promise<void> {
    const { id, storage, name, size, lease } = put
    let notedEnd: number | undefined
    do {
      await sleep(NOTING_MS, signal).catch(() => undefined)
      if (outcome.isFinished) return
      const [parts, endEpoch] = [lease.takeBought(), lease.provisionalEnd]
      if (parts.length === 0 && endEpoch === (notedEnd ?? endEpoch)) continue
      notedEnd = endEpoch
      await this.#journal
        .add(id, { className: storage.name, name, size, parts, endEpoch, isDeleted: false })
        .catch((error: unknown) => this.#context.log.debug({ err: error }, 'could not note a put'))
    } while (!signal.aborted || lease.hasUnnoted)
  }
}

function unusedAmong(storage: StorageClass, keys: readonly string[]): OwnPart[] {
  return keys.flatMap((key) => storage.parts.get(key) ?? []).filter(({ isUsed }) => !isUsed)
}

function latestEnd(parts: readonly OwnPart[]): number {
  return parts.reduce((latest, { endEpoch }) => Math.max(latest, endEpoch), 0)
}

function asCoded(error: unknown): HoldfastError {
  return error instanceof HoldfastError
    ? error
    : new HoldfastError('INTERNAL', toError(error).message, { cause: error })
}
