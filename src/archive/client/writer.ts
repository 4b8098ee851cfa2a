import { ensure, present } from '../../base/errors.ts'
import { forEachAhead } from '../../base/pipeline.ts'
import type { Stripe } from '../../generated/archive-state.ts'
import type { ServiceContext } from '../../ledger/service.ts'
import { divideRoute } from '../../upload/client/progress.ts'
import type { Route } from '../../upload/client/uploader.ts'
import type { Payment } from '../../upload/parts.ts'
import { rootOfSeals, sealsOf } from '../groups.ts'
import type { Locator, View } from '../locate.ts'
import { type Redundancy, redundancyFor } from '../shape.ts'
import { ensureEnough, Filling } from './filling.ts'
import { encodeStripe, groupsOf } from './outer.ts'
import { purchaseOf } from './own-parts.ts'
import { costOf, fillThroughRelay } from './relayed.ts'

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
    pay: Payment,
    signal: AbortSignal,
    route: Route,
  ): Promise<Stripe> {
    const { signer } = this.#context
    const { stripe, chunks } = await encodeStripe(signer, plain, redundancy, signal)
    const seals = sealsOf(stripe.chunks)
    let located: View[] = []
    const locateAndPay = async (): Promise<void> => {
      located = await this.#locate(stripe, signal)
      await pay(purchaseOf(this.#context, rootOfSeals(seals), stripe), signal)
    }
    const usesRelay = await route.uploader.chooseAndPay(costOf(stripe, stripe.wanted), locateAndPay, signal)
    // What was claimed under an earlier lease may have been collected since.
    const mayBeStale = located.some(({ holders }) => holders.length > 0)
    const views = mayBeStale ? await this.#locate(stripe, signal) : located
    const routes = usesRelay
      ? divideRoute(
          route,
          chunks.map(({ length }) => length),
        )
      : []
    const store = ([at, view]: [number, View], inner: AbortSignal): Promise<void> => {
      const [chunk, own] = [present(chunks[at]), routes[at]]
      const fill = (latest: View): Promise<void> =>
        new Filling(this.#context, this.#locator, latest, seals).fill(chunk, inner)
      return own === undefined
        ? fill(view)
        : fillThroughRelay(this.#context, this.#locator, { view, seals, chunk, route: own, fill }, inner)
    }
    // A relayed chunk is encoded by its relay, so all can wait for the line at no cost in memory.
    await forEachAhead(views.entries(), usesRelay ? views.length : CHUNKS_IN_FLIGHT, store, signal)
    return stripe
  }

  async #locate(stripe: Stripe, signal: AbortSignal): Promise<View[]> {
    const views = await this.#locator.locate(groupsOf(stripe), signal)
    for (const view of views) ensureEnough(view, view.candidates.length, view.full)
    return views
  }
}
