import { randomBytes } from 'node:crypto'
import { equalBytes, fromHex, NO_BYTES, toHex } from '../../base/bytes.ts'
import { inBatches } from '../../base/pipeline.ts'
import { hashFor } from '../../crypto/hash.ts'
import type { StampedChunk } from '../../generated/chunks.ts'
import type { Settling } from '../../ledger/service.ts'
import { majorityOf, type Neighbourhood } from '../borders.ts'
import { MAX_STAMPED_BYTES } from '../chunk.ts'
import { attest, BATCH, pushChunks } from '../protocol.ts'
import { rollCall } from '../roll-call.ts'
import { chunkProofOf, joinProofs, NONCE_BYTES } from '../snips/digests.ts'
import type { KeeperParts } from './parts.ts'

const OFFER_MS = 30_000

interface Stray {
  key: string
  chunk: StampedChunk
}

/** What one new holder has shown. */
interface Showing {
  peer: Uint8Array
  lacks: Set<Stray>
  full: boolean
}

/** The holder is part of the nonce, so that it cannot pass the question on to another. */
export function attestationOf(nonce: Uint8Array, holder: Uint8Array, chunk: StampedChunk): Uint8Array {
  return joinProofs([chunkProofOf(hashFor('chunk-attestation', nonce, holder), chunk)])
}

/**
 * Gives this peer's pairs of one neighbourhood to its members, and then drops them. If that is its own
 * neighbourhood, it drops only as many as its capacity demands.
 */
export class Handover {
  readonly #parts: KeeperParts
  readonly #heirs: Neighbourhood
  readonly #tally: Settling = { changed: 0, failed: 0 }
  /** A member that fails to answer is not asked about the next batch. */
  #asked: Uint8Array[]
  readonly #refusing = new Set<string>()

  constructor(parts: KeeperParts, heirs: Neighbourhood) {
    this.#parts = parts
    this.#heirs = heirs
    this.#asked = heirs.members.filter((member) => !equalBytes(member, parts.network.self))
  }

  /** Counts the pairs that it had to keep as failed. */
  async run(signal: AbortSignal): Promise<Settling> {
    const { store } = this.#parts
    for await (const keys of inBatches(store.keys(this.#heirs), BATCH)) {
      const chunks = await Promise.all(keys.map((key) => store.get(key)))
      const strays = keys.flatMap((key, at) => (chunks[at] ? { key, chunk: chunks[at] } : []))
      if (strays.length > 0) await this.#handOver(strays, signal)
      if (this.#allowance() === 0) break
    }
    return this.#tally
  }

  async #handOver(strays: Stray[], signal: AbortSignal): Promise<void> {
    const { store } = this.#parts
    let showings = await this.#challenge(strays, signal)
    const needy = showings.filter(
      ({ peer, lacks, full }) => lacks.size > 0 && !full && !this.#refusing.has(toHex(peer)),
    )
    if (needy.length > 0) {
      await Promise.all(needy.map((showing) => this.#offer(showing, signal)))
      showings = await this.#challenge(strays, signal)
      // One that takes chunks and does not keep them is not sent the next batch too.
      for (const { peer, lacks } of showings) if (lacks.size > 0) this.#refusing.add(toHex(peer))
    }
    const safe = this.#proved(strays, showings).slice(0, this.#allowance())
    await Promise.all(safe.map(({ key }) => store.remove(key)))
    this.#tally.changed += safe.length
    this.#tally.failed += strays.length - safe.length
  }

  /** Those that a majority of the members hold, and more than two thirds of the members that have room. */
  #proved(strays: Stray[], showings: Showing[]): Stray[] {
    // The borders may have moved meanwhile.
    const { start, end, members } = this.#parts.atlas.current.around(this.#heirs.start)
    if (start !== this.#heirs.start || end !== this.#heirs.end) return []
    const names = new Set(members.map(toHex))
    names.delete(toHex(this.#parts.network.self))
    const witnesses = showings.filter(({ peer }) => names.has(toHex(peer)))
    return strays.filter((stray) => {
      const holding = witnesses.filter(({ lacks }) => !lacks.has(stray)).length
      const excused = witnesses.filter(({ lacks, full }) => full && lacks.has(stray)).length
      return holding >= majorityOf(names.size) && 3 * holding > 2 * (names.size - excused)
    })
  }

  /** How many more pairs may go. */
  #allowance(): number {
    const { atlas, network, pieces } = this.#parts
    const isHome = atlas.current.homeOf(network.self) === atlas.current.around(this.#heirs.start)
    return isHome ? Math.ceil(pieces.excess / MAX_STAMPED_BYTES) : Infinity
  }

  async #challenge(strays: Stray[], signal: AbortSignal): Promise<Showing[]> {
    const { network, ledger } = this.#parts
    const nonce = randomBytes(NONCE_BYTES)
    const inquiry = { height: ledger.height, keys: strays.map(({ key }) => fromHex(key)), nonce }
    const { answers } = await rollCall(
      this.#asked,
      (peer, inner) => network.call(peer, attest, inquiry, { signal: inner }),
      signal,
    )
    this.#asked = [...answers.keys()]
    return [...answers].map(([peer, { digests, full }]) => {
      const isProved = ({ chunk }: Stray, at: number): boolean =>
        equalBytes(digests[at] ?? NO_BYTES, attestationOf(nonce, peer, chunk))
      return { peer, full, lacks: new Set(strays.filter((stray, at) => !isProved(stray, at))) }
    })
  }

  /** Whether it worked shows in the next challenge. */
  async #offer({ peer, lacks }: Showing, signal: AbortSignal): Promise<void> {
    const { network, ledger, log } = this.#parts
    const push = { height: ledger.height, chunks: [...lacks].map(({ chunk }) => chunk) }
    await network
      .call(peer, pushChunks, push, { signal, timeoutMs: OFFER_MS })
      .catch((error: unknown) => log.debug({ err: error }, 'cannot hand chunks over'))
  }
}
