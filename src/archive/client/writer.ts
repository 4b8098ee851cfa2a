import { ensure, present } from '../../base/errors.ts'
import { forEachAhead } from '../../base/pipeline.ts'
import type { Stripe } from '../../generated/archive-state.ts'
import type { ServiceContext } from '../../ledger/service.ts'
import { rootOfSeals, sealsOf } from '../groups.ts'
import { buyLease } from '../ledger/leasing.ts'
import type { Locator, View } from '../locate.ts'
import { type Redundancy, redundancyFor } from '../shape.ts'
import { ensureEnough, Filling } from './filling.ts'
import { encodeStripe, groupsOf } from './outer.ts'

const CHUNKS_IN_FLIGHT = 5

export class StripeWriter {
  readonly #context: ServiceContext
  readonly #locator: Locator

  constructor(context: ServiceContext, locator: Locator) {
    this.#context = context
    this.#locator = locator
  }

  /** What the network is large enough for. */
  get redundancy(): Redundancy {
    const peers = this.#locator.registry.roll.staying
    ensure(peers > 0, 'UNAVAILABLE', 'No storage peer is registered; start one')
    return redundancyFor(peers)
  }

  /** Pays once the groups look able to take the stripe, and sends only what they lack. */
  async write(
    plain: Uint8Array,
    redundancy: Redundancy,
    endEpoch: number,
    signal: AbortSignal,
  ): Promise<Stripe> {
    const { ledger, signer } = this.#context
    const { stripe, chunks } = await encodeStripe(signer, plain, redundancy, signal)
    let views = await this.#locate(stripe, signal)
    const seals = sealsOf(stripe.chunks)
    const { needed, wanted, fragmentBytes } = stripe
    await ledger.submit(
      buyLease,
      { root: rootOfSeals(seals), needed, wanted, fragmentBytes, endEpoch },
      signal,
    )
    // What was claimed under an earlier lease may have been collected since.
    if (views.some(({ holders }) => holders.length > 0)) views = await this.#locate(stripe, signal)
    await forEachAhead(
      views.entries(),
      CHUNKS_IN_FLIGHT,
      ([at, view], inner) =>
        new Filling(this.#context, this.#locator, view, seals).fill(present(chunks[at]), inner),
      signal,
    )
    return stripe
  }

  async #locate(stripe: Stripe, signal: AbortSignal): Promise<View[]> {
    const views = await this.#locator.locate(groupsOf(stripe), signal)
    for (const view of views) ensureEnough(view, view.candidates.length, view.full)
    return views
  }
}
