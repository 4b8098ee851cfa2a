import { equalBytes, NO_BYTES } from '../../base/bytes.ts'
import type { Clock } from '../../base/clock.ts'
import { required } from '../../base/codec.ts'
import { ensure, HoldfastError } from '../../base/errors.ts'
import { shareBytes } from '../../coding/shares.ts'
import { hash, HASH_BYTES } from '../../crypto/hash.ts'
import type {
  Candidate,
  Candidates,
  Collected,
  Condition,
  Filtered,
  Listing,
  Query,
  Register,
  Store,
  Version,
} from '../../generated/kv.ts'
import { faultsAmong } from '../generations.ts'
import { MAX_LABEL_BYTES, OVERDRAFT } from '../limits.ts'
import { candidateMac, entryOf, type GroupKey, isSameMac, MAC_BYTES, moverPass, storeMac } from '../macs.ts'
import { isWellFormed, MAX_COMMITMENT_BYTES } from '../proofs.ts'
import { ENTRIES_PER_PAGE, MOVER_SILENCE_MS } from '../protocol.ts'
import { fieldsOf, highestFirst, isBelow, isStamp } from '../stamps.ts'
import type { Holdings } from './holdings.ts'
import {
  BLANK,
  currentVersions,
  hasVersion,
  lastStamp,
  provenVersion,
  usageOf,
  withVersion,
  writtenBack,
} from './registers.ts'

/** What the ledger allows a seat. */
export interface Allowance {
  size: number
  /** A mover is filling it. */
  isDraft: boolean
}

const MAX_UNFINISHED_WRITES = 256
export const NO_VERSION: Filtered = {
  stamp: NO_BYTES,
  proofHash: NO_BYTES,
  macs: NO_BYTES,
  checksums: NO_BYTES,
  fragment: NO_BYTES,
}

/** One server's part in one generation of a bucket: its answers to the rounds. */
export class Seat {
  readonly holdings: Holdings
  readonly #groupKey: GroupKey
  readonly #clock: Clock
  #isSealSaved: boolean
  #moverHeardAt = -Infinity

  constructor(generation: Uint8Array, holdings: Holdings, clock: Clock) {
    this.holdings = holdings
    this.#groupKey = { generation, key: holdings.record.groupKey }
    this.#clock = clock
    this.#isSealSaved = holdings.record.sealed
  }

  clock(query: Query): Promise<Uint8Array> {
    return this.#admit(query, () => lastStamp(this.holdings.get(query.register)))
  }

  store(request: Store, allowance: Allowance): Promise<Uint8Array> {
    const { register: id, label, fragment } = request
    return this.#admit(request, () => {
      const version = this.#checkedVersion(request)
      const { stamp } = version
      return this.holdings.holding(id, async (before) => {
        const labelled = before.label.length > 0 ? before : { ...before, label }
        if (isBelow(stamp, lastStamp(before)) || hasVersion(before, stamp)) {
          return lastStamp(await this.holdings.replace(id, before, labelled))
        }
        const after = withVersion(labelled, version)
        this.#ensureRoom(before, after, allowance)
        await this.holdings.replace(id, before, after, () =>
          this.holdings.disk.putFragment(id, stamp, fragment),
        )
        return lastStamp(before)
      })
    })
  }

  /** The candidate's MAC is what shows that a writer sent it. */
  async complete(request: Candidates, allowance: Allowance): Promise<null> {
    const isAuthentic = request.candidates.every((candidate) => this.#hasTrueMac(request.register, candidate))
    ensure(isAuthentic, 'UNAUTHORIZED', "Writing needs the bucket's write token")
    return this.repair(request, allowance)
  }

  collect(query: Query): Promise<Collected> {
    return this.#admit(query, () => {
      const register = this.holdings.get(query.register)
      return { candidate: register.completed, isHeld: hasVersion(register, lastStamp(register)) }
    })
  }

  filter(request: Candidates, allowance: Allowance): Promise<Filtered> {
    return this.#afterWriteBack(request, allowance, async (register) => {
      let collectedBy: Candidate | undefined
      for (const candidate of highestFirst(request.candidates)) {
        const version = provenVersion(register, candidate)
        if (version !== undefined) {
          const { stamp, macs, checksums } = version
          const fragment = await this.holdings.fragment(request.register, stamp)
          return { stamp, proofHash: hash(candidate.proof), macs, checksums, fragment, collectedBy }
        }
        if (isBelow(candidate.stamp, lastStamp(register))) collectedBy = register.completed
      }
      return { ...NO_VERSION, collectedBy }
    })
  }

  repair(request: Candidates, allowance: Allowance): Promise<null> {
    return this.#afterWriteBack(request, allowance, () => null)
  }

  list(query: Query): Promise<Listing> {
    return this.#admit(query, async () => {
      const entries: Listing.Entry[] = []
      for await (const [id, register] of this.holdings.disk.registers(query.register, ENTRIES_PER_PAGE)) {
        entries.push({ register: id, label: register.label, stamp: lastStamp(register) })
      }
      return { entries }
    })
  }

  /** The mover's pass seals nothing here: it is the heartbeat by which a mover keeps its draft. */
  condition({ pass }: Query): Condition {
    const { sealed, ailing, readerPass } = this.holdings.record
    if (isSameMac(pass, moverPass(this.#groupKey))) this.#moverHeardAt = this.#clock.now()
    else ensure(isSameMac(pass, readerPass), 'UNAUTHORIZED', 'This needs a token of the bucket')
    return { sealed, ailing, moving: Math.abs(this.#clock.now() - this.#moverHeardAt) < MOVER_SILENCE_MS }
  }

  /** Checks the seal after the work too: whatever is acknowledged was on disk before any mover looked. */
  async #admit<T>({ pass }: Query, work: () => T | Promise<T>): Promise<T> {
    const { record } = this.holdings
    const isMover = !isSameMac(pass, record.readerPass)
    if (isMover) await this.#seal(pass)
    const ensureServed = (): void => {
      this.holdings.ensureKept()
      ensure(isMover || !record.sealed, 'WRONG_EPOCH', 'The bucket is moving to other servers')
      // A mover allows for it as for a faulty server. A bucket with no others has nothing newer.
      const isFit = !record.stale || isMover || faultsAmong(record.servers) === 0
      ensure(isFit, 'DAMAGED', 'This server may have lost writes to the bucket')
    }
    ensureServed()
    const result = await work()
    ensureServed()
    return result
  }

  async #seal(pass: Uint8Array): Promise<void> {
    ensure(isSameMac(pass, moverPass(this.#groupKey)), 'UNAUTHORIZED', 'This needs a token of the bucket')
    if (!this.#isSealSaved) await this.holdings.mark('sealed')
    this.#isSealSaved = true
  }

  #afterWriteBack<T>(
    request: Candidates,
    { size }: Allowance,
    answer: (register: Register) => T | Promise<T>,
  ): Promise<T> {
    const { register: id, candidates } = request
    return this.#admit(request, () => {
      const { servers } = this.holdings.record
      const areWellFormed = candidates.every((candidate) => isWellFormed(candidate, servers))
      ensure(id.length === HASH_BYTES && areWellFormed, 'INVALID_INPUT', 'A candidate is malformed')
      return this.holdings.holding(id, async (before) => {
        const after = writtenBack(before, candidates, (candidate) => this.#hasTrueMac(id, candidate))
        if (before === BLANK && after !== BLANK) this.#ensureWithin(OVERDRAFT.writeBack * size, before, after)
        return answer(await this.holdings.replace(id, before, after))
      })
    })
  }

  #hasTrueMac(register: Uint8Array, { stamp, proof, macs }: Candidate): boolean {
    const expected = candidateMac(this.#groupKey, register, stamp, hash(proof))
    return isSameMac(entryOf(macs, this.holdings.record.index, MAC_BYTES), expected)
  }

  #checkedVersion(request: Store): Version {
    const { register, label, fragment } = request
    const { index, servers } = this.holdings.record
    const version = required(request.version, 'version')
    const isAuthentic = isSameMac(request.mac, storeMac(this.#groupKey, request, version))
    ensure(isAuthentic, 'UNAUTHORIZED', "Writing needs the bucket's write token")
    const { stamp, commitment, macs, checksums } = version
    const isSound =
      register.length === HASH_BYTES &&
      label.length <= MAX_LABEL_BYTES &&
      commitment.length <= MAX_COMMITMENT_BYTES &&
      macs.length === servers * MAC_BYTES &&
      checksums.length === servers * HASH_BYTES &&
      isStamp(stamp) &&
      fragment.length === shareBytes(fieldsOf(stamp).length, faultsAmong(servers) + 1) &&
      equalBytes(hash(fragment), entryOf(checksums, index, HASH_BYTES))
    ensure(isSound, 'INVALID_INPUT', 'The version is malformed, or its fragment does not match it')
    return version
  }

  #ensureRoom(before: Register, after: Register, { size, isDraft }: Allowance): void {
    const { record } = this.holdings
    const [old, now] = [usageOf(before), usageOf(after)]
    ensure(
      isDraft || now.used <= old.used || record.used + now.used - old.used <= size,
      'NO_SPACE',
      `The bucket is full: it holds ${record.used} of ${size} bytes; delete keys, or extend its size`,
    )
    this.#ensureWithin((isDraft ? OVERDRAFT.draft : OVERDRAFT.store) * size, before, after)
  }

  #ensureWithin(room: number, before: Register, after: Register): void {
    const { record } = this.holdings
    const fits = record.occupied + usageOf(after).occupied - usageOf(before).occupied <= room
    if (fits && currentVersions(after).length <= MAX_UNFINISHED_WRITES) return
    // No server can tell which unfinished writes are dead, but a move leaves them all behind.
    record.ailing = true
    throw new HoldfastError('WRONG_EPOCH', 'The bucket must move, to shed deleted keys and unfinished writes')
  }
}
