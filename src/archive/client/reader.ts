import { HoldfastError } from '../../base/errors.ts'
import { scoped } from '../../base/signals.ts'
import type { Stripe } from '../../generated/archive-state.ts'
import { Experience, Gatherer } from '../../net/hedging.ts'
import type { Line } from '../../net/line.ts'
import type { Retriever } from '../retrieve.ts'
import { CHUNKS_NEEDED, CHUNKS_PER_STRIPE } from '../shape.ts'
import { decodeStripe, groupsOf } from './outer.ts'

const MIN_PATIENCE_MS = 2000

export class StripeReader {
  readonly #retriever: Retriever
  readonly #line: Line
  readonly #experience = new Experience(MIN_PATIENCE_MS)

  constructor(retriever: Retriever, line: Line) {
    this.#line = line
    this.#retriever = retriever
  }

  /** Fetches eight chunks, and another for each that is lost or slow. A group stands where a gatherer has a peer. */
  async read(stripe: Stripe, signal: AbortSignal): Promise<Uint8Array> {
    const chunks = new Map<number, Uint8Array>()
    const found = await this.#retriever.finder.find(groupsOf(stripe), 'nearby', signal)
    const sources = found.map((holding, at) => ({ ...holding, peer: holding.group.chunk, at }))
    const promising = sources.filter(({ holders }) => holders.length >= stripe.needed)
    // If a search further out is needed anyway, one for each doubtful group runs at once.
    const atOnce = promising.length >= CHUNKS_NEEDED ? CHUNKS_NEEDED : CHUNKS_PER_STRIPE
    await scoped([signal], async (inner) => {
      const gatherer = new Gatherer({
        sources: [...new Set([...promising, ...sources])],
        experience: this.#experience,
        line: this.#line,
        signal: inner,
        ask: async ({ group, holders, at }) =>
          void chunks.set(at, await this.#retriever.retrieve(group, holders, inner)),
      })
      const { failures } = gatherer
      const isHopeless = (): boolean => failures.length > CHUNKS_PER_STRIPE - CHUNKS_NEEDED
      await gatherer.until(() => (isHopeless() || chunks.size >= CHUNKS_NEEDED ? 0 : atOnce - chunks.size))
      inner.throwIfAborted()
      if (chunks.size >= CHUNKS_NEEDED) return
      const cause = failures[0]?.error
      throw new HoldfastError(
        'UNAVAILABLE',
        `A stripe needs ${CHUNKS_NEEDED} of its ${CHUNKS_PER_STRIPE} chunks, and ${failures.length} are out of reach. ${cause?.message ?? ''}; try again when more holders are online`,
        { cause },
      )
    })
    return decodeStripe(stripe, chunks, signal)
  }
}
