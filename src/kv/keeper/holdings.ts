import { fromHex, NO_BYTES, toHex } from '../../base/bytes.ts'
import { ensure, hasCode } from '../../base/errors.ts'
import { KeyedLock } from '../../base/limiter.ts'
import { forEachAhead } from '../../base/pipeline.ts'
import type { Register, SeatRecord } from '../../generated/kv.ts'
import { BLANK, collected, hasVersion, replacedCount, usageOf } from './registers.ts'
import type { SeatDisk } from './seat-disk.ts'

/** Replaced versions wait for the next `collect`, so that a read beside a write seldom has to try again. */
const SPARED_VERSIONS = 8
const COLLECTED_AT_ONCE = 32

/** One seat's registers on disk: their changes, their accounts and their upkeep. */
export class Holdings {
  readonly record: SeatRecord
  readonly disk: SeatDisk
  readonly #locks = new KeyedLock()
  readonly #collectable = new Set<string>()

  constructor(record: SeatRecord, disk: SeatDisk) {
    this.record = record
    this.disk = disk
  }

  get hasCollectable(): boolean {
    return this.#collectable.size > 0
  }

  get(id: Uint8Array): Register {
    return this.disk.register(id) ?? BLANK
  }

  /** The register does not change, but by `work`, until that is done. */
  holding<T>(id: Uint8Array, work: (register: Register) => Promise<T>): Promise<T> {
    return this.#locks.run(toHex(id), () => work(this.get(id)))
  }

  /** Call it while `holding`. It counts the change at once, and `prepare` runs before the change is saved. */
  async replace(
    id: Uint8Array,
    before: Register,
    after: Register,
    prepare?: () => Promise<void>,
  ): Promise<Register> {
    if (after === before) return before
    const kept = collected(after, SPARED_VERSIONS)
    this.#account(before, kept)
    try {
      await prepare?.()
      await this.#save([id, kept])
    } catch (error) {
      this.#account(kept, before)
      // No scrub will come by a seat that was erased meanwhile.
      if (this.record.vacated)
        await Promise.all(kept.versions.map(({ stamp }) => this.disk.deleteFragment(id, stamp)))
      throw error
    }
    if (replacedCount(kept) > 0) this.#collectable.add(toHex(id))
    const gone = before.versions.filter(({ stamp }) => !hasVersion(kept, stamp))
    await Promise.all(gone.map(({ stamp }) => this.disk.deleteFragment(id, stamp)))
    return kept
  }

  mark(flag: 'sealed' | 'ailing'): Promise<void> {
    this.record[flag] = true
    return this.#save()
  }

  /** A lost fragment reads as empty, and marks the seat so that a writer will replace it. */
  async fragment(id: Uint8Array, stamp: Uint8Array): Promise<Uint8Array> {
    const fragment = await this.disk.fragment(id, stamp)
    if (fragment === undefined && !this.record.ailing) await this.mark('ailing')
    return fragment ?? NO_BYTES
  }

  /** Deletes the versions that completed writes have replaced. */
  async collect(): Promise<void> {
    const ids = [...this.#collectable].map(fromHex)
    this.#collectable.clear()
    await forEachAhead(ids, COLLECTED_AT_ONCE, (id) =>
      this.holding(id, async (register) => {
        if (replacedCount(register) > 0) await this.replace(id, register, collected(register, 0))
      }),
    )
  }

  /** Reads every fragment, and clears away what a crash left. `pace` hears how many bytes each step read. */
  async scrub(pace: (bytes: number) => unknown): Promise<void> {
    try {
      for await (const [id] of this.disk.registers(NO_BYTES)) await pace(await this.#scrubRegister(id))
      for await (const [id, stamp] of this.disk.fragments()) {
        await this.holding(id, async (register) => {
          if (!hasVersion(register, stamp) && !this.record.stale) await this.disk.deleteFragment(id, stamp)
        })
      }
    } catch (error) {
      if (!hasCode(error, 'DAMAGED')) throw error
      await this.mark('ailing')
    }
    await this.collect()
  }

  /** The mark comes first, so that a seat that is half erased never answers, even after a crash. */
  async vacate(): Promise<void> {
    this.record.vacated = true
    await this.disk.save(this.record)
    await this.disk.erase()
  }

  ensureKept(): void {
    ensure(!this.record.vacated, 'NOT_FOUND', 'This server no longer holds that generation of the bucket')
  }

  #scrubRegister(id: Uint8Array): Promise<number> {
    return this.holding(id, async (register) => {
      if (replacedCount(register) > 0) this.#collectable.add(toHex(id))
      let bytes = 0
      for (const { stamp } of collected(register, 0).versions)
        bytes += (await this.fragment(id, stamp)).length
      return bytes
    })
  }

  async #save(changed?: [Uint8Array, Register]): Promise<void> {
    this.ensureKept()
    await this.disk.save(this.record, changed)
  }

  #account(before: Register, after: Register): void {
    const [old, now] = [usageOf(before), usageOf(after)]
    this.record.used += now.used - old.used
    this.record.occupied += now.occupied - old.occupied
  }
}
