import { fromHex, MiB, NO_BYTES, toHex } from '../../base/bytes.ts'
import { ensure, hasCode } from '../../base/errors.ts'
import { Recent } from '../../base/recent.ts'
import { FragmentHeader, type GroupName, type Stamp } from '../../generated/archive.ts'
import type { ServiceContext } from '../../ledger/service.ts'
import { hasRoomFor } from '../claims.ts'
import { type Group, keyOfGroup } from '../groups.ts'
import { proveSelection } from '../selection.ts'
import type { Minted } from '../witnesses.ts'

type Kept = FragmentHeader & { data: Uint8Array }

const PREFIX = 'archive/'
const VERSION = 1
const PROOFS_REMEMBERED = 8192

/** This peer's fragments: one piece for each group, of a header and the data. */
export class FragmentStore {
  /** How many it has rebuilt or dropped since it started. */
  changes = 0
  readonly #context: ServiceContext
  readonly #proofs = new Recent<string, Uint8Array>(PROOFS_REMEMBERED)
  /** Still in the index, but no longer to be claimed. */
  readonly #dropping = new Set<string>()

  constructor(context: ServiceContext) {
    this.#context = context
  }

  /** Free bytes, up to more than any fragment needs. */
  get room(): number {
    return Math.max(0, Math.min(MiB, this.#context.pieces.room))
  }

  has(group: GroupName): boolean {
    const key = keyOfGroup(group)
    return !this.#dropping.has(key) && this.#context.pieces.has(PREFIX + key)
  }

  /** Whether it has the fragment, or the room for it. */
  canHold(group: Group): boolean {
    return this.has(group) || hasRoomFor(group.shape, this.room)
  }

  /** `lease` is in hex. */
  async *groups(lease = ''): AsyncGenerator<GroupName> {
    for await (const key of this.#context.pieces.keys({ prefix: PREFIX + lease })) {
      const [, leaseId = '', chunk = ''] = key.split('/')
      yield { lease: fromHex(leaseId), chunk: fromHex(chunk) }
    }
  }

  /** This peer's selection proof, whether or not it holds the fragment. */
  proofFor(group: GroupName): Uint8Array {
    return this.#proofs.obtain(keyOfGroup(group), () => proveSelection(this.#context.signer, group.chunk))
  }

  async put(stamp: Stamp, { witnesses, data }: Minted): Promise<void> {
    const { ledger, pieces } = this.#context
    const header = FragmentHeader.encode({
      version: VERSION,
      seals: stamp.seals,
      proof: this.proofFor(stamp),
      witnesses,
    })
    await ledger.flush()
    await pieces.put(PREFIX + keyOfGroup(stamp), header, data)
  }

  async putRebuilt(stamp: Stamp, minted: Minted): Promise<void> {
    await this.put(stamp, minted)
    this.changes++
    this.#context.repairs.announce({ service: 'archive', item: toHex(stamp.chunk), pieces: 1 })
  }

  /** Throws `NOT_FOUND`, also for a damaged fragment: that is dropped, so that the group sees the lack. */
  async get(group: GroupName, withoutData = false): Promise<Kept> {
    const [header, data = NO_BYTES] = (await this.#read(group, withoutData)) ?? []
    ensure(header !== undefined, 'NOT_FOUND', 'This peer holds no fragment of that chunk')
    return { ...FragmentHeader.decode(header), data }
  }

  async scrub(group: GroupName): Promise<void> {
    await this.#read(group, false)
  }

  async delete(group: GroupName): Promise<void> {
    if (!this.has(group)) return
    const key = keyOfGroup(group)
    this.#dropping.add(key)
    await this.#context.pieces.delete(PREFIX + key).finally(() => this.#dropping.delete(key))
    this.changes++
  }

  async #read(group: GroupName, withoutData: boolean): Promise<(Uint8Array | undefined)[] | undefined> {
    const { pieces } = this.#context
    const key = PREFIX + keyOfGroup(group)
    try {
      return withoutData ? [await pieces.get(key)] : await pieces.getAll(key)
    } catch (error) {
      if (!hasCode(error, 'DAMAGED')) throw error
      await this.delete(group)
      return undefined
    }
  }
}
