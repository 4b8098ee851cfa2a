import { HoldfastError } from '../../base/errors.ts'
import { scoped } from '../../base/signals.ts'
import type { Stripe } from '../../generated/archive-state.ts'
import { Experience, Gatherer } from '../../net/hedging.ts'
import type { Retriever } from '../retrieve.ts'
import { CHUNKS_NEEDED, CHUNKS_PER_STRIPE } from '../shape.ts'
import { decodeStripe, groupsOf } from './outer.ts'

const MIN_PATIENCE_MS = 2000

export class StripeReader {
  readonly #retriever: Retriever
  readonly #experience = new Experience(MIN_PATIENCE_MS)

  constructor(retriever: Retriever) {
    this.#retriever = retriever
  }

  /** Fetches eight chunks, and another for each that is lost or slow. A group stands where a gatherer has a peer. */
  async read(stripe: Stripe, signal: AbortSignal): Promise<Uint8Array> {
    const chunks = new Map<number, Uint8Array>()
    await scoped([signal], async (inner) => {
      const gatherer = new Gatherer({
        sources: groupsOf(stripe).map((group, at) => ({ peer: group.chunk, group, at })),
        experience: this.#experience,
        signal: inner,
        ask: async ({ group, at }) => void chunks.set(at, await this.#retriever.retrieve(group, [], inner)),
      })
      const { failures } = gatherer
      const isHopeless = (): boolean => failures.length > CHUNKS_PER_STRIPE - CHUNKS_NEEDED
      await gatherer.until(() => (isHopeless() ? 0 : CHUNKS_NEEDED - chunks.size))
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
