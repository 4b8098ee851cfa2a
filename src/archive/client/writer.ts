import { Changes } from '../../base/changes.ts'
import { ensure, hasCode, present } from '../../base/errors.ts'
import { forEachAhead } from '../../base/pipeline.ts'
import { retrying } from '../../base/retry.ts'
import { scoped, sleep } from '../../base/signals.ts'
import type { Stripe } from '../../generated/archive-state.ts'
import type { ServiceContext } from '../../ledger/service.ts'
import { Experience, Gatherer } from '../../net/hedging.ts'
import { rootOfSeals, sealsOf } from '../groups.ts'
import { buyLease } from '../ledger/module.ts'
import { type Claim, type Locator, membersOf, type View } from '../locate.ts'
import { storeFragment } from '../protocol.ts'
import { leastHolders, type Redundancy, redundancyFor } from '../shape.ts'
import { mint, witness } from '../witnesses.ts'
import { encodeStripe, groupsOf } from './outer.ts'

const CHUNKS_IN_FLIGHT = 5
/** Long, because a substitute for a member that is merely slow costs a fragment's room. */
const MIN_PATIENCE_MS = 10_000
const MIN_STRAGGLER_WAIT_MS = 5000
const TRIES_WHEN_BUSY = 6

export class StripeWriter {
  readonly #context: ServiceContext
  readonly #locator: Locator
  readonly #experience = new Experience(MIN_PATIENCE_MS)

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
      ([at, view], inner) => this.#fill(view, present(chunks[at]), seals, inner),
      signal,
    )
    return stripe
  }

  async #locate(stripe: Stripe, signal: AbortSignal): Promise<View[]> {
    const views = await this.#locator.locate(groupsOf(stripe), signal)
    for (const view of views) ensureEnough(view, view.candidates.length, view.full)
    return views
  }

  /** A member that refuses gives its seat to the next candidate. */
  async #fill(view: View, chunk: Uint8Array, seals: Uint8Array, signal: AbortSignal): Promise<void> {
    const { network, ledger } = this.#context
    const { group } = view
    const members = membersOf(view)
    if (members.every(({ holds }) => holds)) return
    const peers = members.map(({ peer }) => peer)
    const { list, fragments } = await witness(group, chunk, peers, 'both', signal)

    const stored = new Changes()
    let holders = 0
    const ask = async (candidate: Claim, asking: AbortSignal): Promise<void> => {
      if (!candidate.holds) {
        const data = fragments[members.indexOf(candidate)]
        const fragment = data
          ? { data, witnesses: list }
          : await mint(group, chunk, candidate.peer, peers, asking)
        const request = { ...fragment, stamp: { ...group, seals }, height: ledger.height }
        await retrying(['BUSY'], TRIES_WHEN_BUSY, asking, () =>
          network.call(candidate.peer, storeFragment, request, { signal: asking }),
        )
      }
      holders++
      stored.announce()
    }
    const failures = await scoped([signal], async (inner) => {
      const gatherer = new Gatherer({
        sources: view.candidates,
        ask,
        experience: this.#experience,
        signal: inner,
      })
      const startedAt = performance.now()
      const giveUpOnStragglers = async (): Promise<void> => {
        await stored.until(() => holders >= leastHolders(group.shape), inner)
        await sleep(Math.max(MIN_STRAGGLER_WAIT_MS, 2 * (performance.now() - startedAt)), inner)
      }
      await Promise.race([gatherer.until(() => group.shape.wanted - holders), giveUpOnStragglers()])
      return gatherer.failures
    })
    ensureEnough(view, holders, view.full + failures.filter(({ error }) => hasCode(error, 'NO_SPACE')).length)
  }
}

function ensureEnough({ group: { shape } }: View, able: number, full: number): void {
  const least = leastHolders(shape)
  const shortfall = `An archive needs ${least} of ${shape.wanted} holders for each chunk, and has ${able}`
  ensure(
    able >= least || able + full < least,
    'NO_SPACE',
    `${shortfall}: ${full} more are full; add capacity`,
  )
  ensure(able >= least, 'UNAVAILABLE', `${shortfall}; try again when more storage peers answer`)
}
