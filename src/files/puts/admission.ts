import { ensure } from '../../base/errors.ts'
import { sum } from '../../base/lists.ts'
import { accountOf } from '../../ledger/rules/accounts.ts'
import { storageCost } from '../../ledger/rules/payments.ts'
import type { ServiceContext } from '../../ledger/service.ts'
import type { OwnPart, Purchase } from '../../upload/parts.ts'
import type { RoomVerdict } from '../../upload/room.ts'
import type { StorageClass } from '../storage-class.ts'
import type { PutLease } from './put-lease.ts'

export interface Applicant {
  storage: StorageClass
  lease: PutLease
  /** As it is stored, after any encryption. Unknown for a stream. */
  size: number | undefined
  mayFit: RoomVerdict | undefined
  /** Those of all this peer's running puts. */
  running: ReadonlySet<Admission>
}

/**
 * Stops a put that could not finish, for credits or for room, before it spends more. Its content may be stored
 * already and then needs neither, so it is judged in full only when it meets a part that is new.
 */
export class Admission {
  readonly #context: ServiceContext
  readonly #put: Applicant
  /** For one epoch of the whole file; 0 for a stream. */
  readonly #price: number
  /** Whether credits are set aside for all of it. */
  #isCovered = false
  /** The sizes of the parts so far that needed no room, by key. */
  readonly #held = new Map<string, number>()
  #roomChecked: Promise<void> | undefined
  #leftovers: Promise<OwnPart[]> | undefined

  constructor(context: ServiceContext, put: Applicant) {
    this.#context = context
    this.#put = put
    this.#price = put.size === undefined ? 0 : put.storage.price(put.size)
  }

  /** Before any of the content is read. */
  async begin(signal: AbortSignal): Promise<void> {
    const { storage, size } = this.#put
    const cost = this.#price * this.#epochs
    const isCovered = (): boolean => (this.#isCovered = this.#canPay(cost))
    if (size === undefined || isCovered()) return
    // A transfer may have arrived a moment ago.
    await this.#context.ledger.refresh(signal)
    if (isCovered()) return
    let prepaid = 0
    for await (const part of storage.parts.all()) prepaid += this.#worthOf(part)
    ensure(this.#canPay(cost - prepaid) || (await this.#keepsOneOf(size)), 'NO_CREDIT', this.#shortfall(cost))
  }

  /** Before a part that the put has claimed is paid. */
  async admit(purchase: Purchase, signal: AbortSignal): Promise<void> {
    const isNew = this.#put.storage.parts.get(purchase.key) === undefined
    const needsRoom = isNew && !purchase.isHeld
    if (!needsRoom) this.#held.set(purchase.key, purchase.size)
    await this.#ensureCredits(isNew, signal)
    if (needsRoom) this.#roomChecked ??= this.#ensureRoom(signal)
    await this.#roomChecked
  }

  get #epochs(): number {
    return Math.max(0, this.#put.lease.endEpoch - this.#context.ledger.epoch.number)
  }

  /** What the parts that it has yet to meet will cost, if none of them is stored. */
  get #unread(): number {
    return Math.max(0, this.#price - this.#put.lease.price) * this.#epochs
  }

  /** What it will still spend, as far as it has been promised that. */
  get #reserved(): number {
    return this.#put.lease.debt + (this.#isCovered ? this.#unread : 0)
  }

  /** No less than `#reserved`, and quick to tell. */
  get #mostReserved(): number {
    return Math.max(this.#price, this.#put.lease.price) * this.#epochs
  }

  get #others(): Admission[] {
    return [...this.#put.running].filter((other) => other !== this)
  }

  /** An account gets its starter allowance only with its first transaction. */
  get #credits(): number {
    const { ledger, signer } = this.#context
    const { balance, allowance, opened } = accountOf(ledger.state, signer.publicKey)
    return balance + (opened ? allowance : ledger.genesis.starterAllowance)
  }

  #isAmple(cost: number): boolean {
    return cost + sum(this.#others.map((other) => other.#mostReserved)) <= this.#credits
  }

  #canPay(cost: number): boolean {
    return cost <= 0 || this.#isAmple(cost) || cost + this.#setAside() <= this.#credits
  }

  #setAside(): number {
    return sum(this.#others.map((other) => other.#reserved))
  }

  async #ensureCredits(isNew: boolean, signal: AbortSignal): Promise<void> {
    const { lease } = this.#put
    if ((this.#isCovered && lease.price <= this.#price) || this.#isAmple(this.#mostReserved)) return
    const leftovers = isNew && this.#unread > 0 ? await this.#findLeftovers() : []
    const cost = (): number => {
      const prepaid = sum(leftovers.map((part) => (lease.has(part.key) ? 0 : this.#worthOf(part))))
      return lease.debt + (isNew ? Math.max(0, this.#unread - prepaid) : 0)
    }
    if (this.#canPay(cost())) return
    await this.#context.ledger.refresh(signal)
    ensure(this.#canPay(cost()), 'NO_CREDIT', this.#shortfall(cost()))
  }

  async #ensureRoom(signal: AbortSignal): Promise<void> {
    const { size = 0, mayFit } = this.#put
    if (mayFit === undefined || (await mayFit(size, signal))) return
    const leftovers = (await this.#findLeftovers()).map((part) => [part.key, part.size] as const)
    const held = sum([...new Map([...this.#held, ...leftovers]).values()])
    ensure(
      await mayFit(Math.max(0, size - held), signal),
      'NO_SPACE',
      `The storage peers have no room for these ${size} bytes; delete something or add capacity`,
    )
  }

  /** What unfinished puts have left, any of which this one may be resuming. */
  #findLeftovers(): Promise<OwnPart[]> {
    return (this.#leftovers ??= unusedParts(this.#put.storage))
  }

  /** The most that an earlier purchase could take off this put's price. */
  #worthOf({ storedBytes, endEpoch }: OwnPart): number {
    const { genesis, epoch } = this.#context.ledger
    return storageCost(genesis, storedBytes, Math.min(this.#epochs, Math.max(0, endEpoch - epoch.number)))
  }

  /** A file that repeats itself cost less than its size suggests, and so does putting it again. */
  async #keepsOneOf(size: number): Promise<boolean> {
    for await (const file of this.#put.storage.list())
      if (file.size === size && file.endEpoch > this.#context.ledger.epoch.number) return true
    return false
  }

  #shortfall(cost: number): string {
    const setAside = this.#setAside()
    const others = setAside > 0 ? `, of which running puts need ${setAside}` : ''
    return `This storage costs ${cost} credits and ${this.#credits} are left${others}; get more by transfer`
  }
}

export async function unusedParts(storage: StorageClass): Promise<OwnPart[]> {
  const unused = []
  for await (const part of storage.parts.all()) if (!part.isUsed) unused.push(part)
  return unused
}
