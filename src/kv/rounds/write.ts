// Algorithm 4: CLOCK, STORE, COMPLETE.
import { concat } from '../../base/bytes.ts'
import { ensure, present } from '../../base/errors.ts'
import { encodeShares } from '../../coding/shares.ts'
import { hash } from '../../crypto/hash.ts'
import type { Candidate } from '../../generated/kv.ts'
import { faultsAmong } from '../generations.ts'
import { candidateMac, type GroupKey, storeMac } from '../macs.ts'
import type { ProofScheme, Random } from '../proofs.ts'
import { clock, complete, SMALL_FRAGMENT_BYTES, store, storeLarge } from '../protocol.ts'
import { fieldsOf, isBelow, isGenuine, makeStamp, type StampFields, WRITER_BYTES } from '../stamps.ts'
import { quorumRound, type Servers } from './round.ts'

/** What it takes to write in one generation. */
export interface Pen {
  move: number
  /** By server. */
  groupKeys: readonly GroupKey[]
  clockKey: Uint8Array
  scheme: ProofScheme
  random: Random
}

export interface Content {
  register: Uint8Array
  label: Uint8Array
  /** Encrypted; empty for a deletion. */
  value: Uint8Array
}

/** A single writer's stand-in for the CLOCK round. */
export interface Counter {
  /** A number above `floor`, and above all that it gave before. */
  next(floor: number): Promise<number>
}

interface Stored {
  candidate: Candidate
  /** The genuine stamps of the writes that a quorum had completed. */
  seen: Uint8Array[]
}

/** One write, which may begin in one generation and end in the next. */
export class Write {
  readonly #content: Content
  readonly #counter: Counter | undefined
  /** Set once its proof is out, from when readers may have seen it. */
  #revealed: StampFields | undefined

  constructor(content: Content, counter?: Counter) {
    this.#content = content
    this.#counter = counter
  }

  /** After a failure, it may be run again in a later generation. */
  async run(servers: Servers, pen: Pen): Promise<void> {
    const { candidate } = await (this.#revealed === undefined
      ? this.#begin(servers, pen)
      : this.#resume(servers, pen, this.#revealed))
    this.#revealed = fieldsOf(candidate.stamp)
    await completeRound(servers, this.#content.register, candidate)
  }

  async #begin(servers: Servers, pen: Pen): Promise<Stored> {
    const { register, value } = this.#content
    const storeAbove = async (seen: readonly Uint8Array[]): Promise<Stored> => {
      const floor = Math.max(0, ...seen.map((stamp) => fieldsOf(stamp).counter))
      const counter = (await this.#counter?.next(floor)) ?? floor + 1
      const writer = pen.random(WRITER_BYTES)
      return this.#store(servers, pen, {
        move: pen.move,
        counter,
        writer,
        resumed: false,
        length: value.length,
      })
    }
    if (this.#counter === undefined) {
      const stamps = await quorumRound(servers.count, (server) => servers.call(server, clock, { register }))
      return storeAbove(genuineAmong(stamps, pen, register))
    }
    // If the counter was lost, or there is a second writer after all, this STORE has done the work of CLOCK.
    const stored = await storeAbove([])
    return stored.seen.some((stamp) => isBelow(stored.candidate.stamp, stamp))
      ? storeAbove(stored.seen)
      : stored
  }

  /** With a new stamp it could take effect twice: before a later write, and again after it. */
  #resume(servers: Servers, pen: Pen, first: StampFields): Promise<Stored> {
    // A deletion that followed it is remembered for one move only.
    ensure(
      pen.move === first.move + 1,
      'UNAVAILABLE',
      'The bucket moved twice during the write, which may or may not have taken effect; read the key, or write it again',
    )
    return this.#store(servers, pen, { ...first, resumed: true })
  }

  #store(servers: Servers, pen: Pen, fields: StampFields): Promise<Stored> {
    return storeRound(servers, pen, this.#content, makeStamp(fields, pen.clockKey, this.#content.register))
  }
}

/** Writes under a stamp that is given, as a mover does. */
export async function rewrite(
  servers: Servers,
  pen: Pen,
  content: Content,
  stamp: Uint8Array,
): Promise<void> {
  const { candidate } = await storeRound(servers, pen, content, stamp)
  await completeRound(servers, content.register, candidate)
}

async function storeRound(servers: Servers, pen: Pen, content: Content, stamp: Uint8Array): Promise<Stored> {
  const { register, label, value } = content
  const { count } = servers
  const faults = faultsAmong(count)
  const fragments = await encodeShares(value, faults + 1, count)
  const checksums = concat(fragments.map((fragment) => hash(fragment)))
  const { proof, commitments } = pen.scheme(count, faults, pen.random)
  const proofHash = hash(proof)
  const macs = concat(pen.groupKeys.map((key) => candidateMac(key, register, stamp, proofHash)))

  const stamps = await quorumRound(count, (server) => {
    const fragment = present(fragments[server])
    const version = { stamp, commitment: present(commitments[server]), macs, checksums }
    const mac = storeMac(present(pen.groupKeys[server]), content, version)
    const method = fragment.length > SMALL_FRAGMENT_BYTES ? storeLarge : store
    return servers.call(server, method, { register, label, version, fragment, mac })
  })
  return { candidate: { stamp, proof, macs }, seen: genuineAmong(stamps, pen, register) }
}

async function completeRound(servers: Servers, register: Uint8Array, candidate: Candidate): Promise<void> {
  await quorumRound(servers.count, (server) =>
    servers.call(server, complete, { register, candidates: [candidate] }),
  )
}

function genuineAmong(
  stamps: Map<number, Uint8Array>,
  { clockKey }: Pen,
  register: Uint8Array,
): Uint8Array[] {
  return [...stamps.values()].filter((stamp) => isGenuine(stamp, clockKey, register))
}
