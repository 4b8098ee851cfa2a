import { hasCode } from '../../base/errors.ts'
import { Limiter } from '../../base/limiter.ts'
import { shuffled } from '../../base/lists.ts'
import { throwIfAborted } from '../../base/signals.ts'
import type { RepairRequest } from '../../generated/archive.ts'
import type { Claim } from '../claims.ts'
import { membersOf, type View } from '../locate.ts'
import { MAX_WITNESSES, requestRepair } from '../protocol.ts'
import type { Review } from '../rules.ts'
import { auditAtFirstHand } from './inspection.ts'
import type { KeeperParts } from './parts.ts'
import { REPAIRS_PER_ASKER } from './repair.ts'

type Outcome = 'done' | 'refused' | 'failed'

/** A holder's half of a repair. */
export class Invitations {
  readonly #parts: KeeperParts
  /** Each repair draws on K holders, so after a mass failure they must not all start at once. */
  readonly #turns = new Limiter(REPAIRS_PER_ASKER, REPAIRS_PER_ASKER * MAX_WITNESSES)
  /** Peers that let a request time out in this round. They would hold up each of their groups in turn. */
  readonly #stalled = new Set<string>()

  constructor(parts: KeeperParts) {
    this.#parts = parts
  }

  beginRound(): void {
    this.#stalled.clear()
  }

  /** Asks the invited to repair, and shows them the view, which spares each a search of its own. */
  async send(view: View, { invited, accused }: Review<Claim>, signal: AbortSignal): Promise<void> {
    const { ledger, fragments } = this.#parts
    const [first, ...others] = shuffled(invited)
    const header = first && (await fragments.get(view.group, true).catch(() => undefined))
    if (first === undefined || header === undefined) return
    const request = {
      stamp: { ...view.group, seals: header.seals },
      height: ledger.height,
      accused: accused.map(({ peer }) => peer),
      candidates: view.candidates,
    }
    const outcome = await this.#ask(first, request, signal)
    // The first repair fills a cache for the others, unless there was one.
    if (outcome === 'done') {
      const filled = { ...first, holds: true, caches: !membersOf(view).some(({ caches }) => caches) }
      request.candidates = view.candidates.map((claim) => (claim === first ? filled : claim))
    }
    const outcomes = [
      outcome,
      ...(await Promise.all(others.map((other) => this.#ask(other, request, signal)))),
    ]
    // A newcomer audits the accused too, so its refusal is a reason to look again.
    const suspects = outcomes.includes('refused') ? accused.filter(({ holds }) => holds) : []
    if (suspects.length > 0) await auditAtFirstHand(this.#parts, view, suspects, signal)
  }

  #ask({ peer, name }: Claim, request: RepairRequest, signal: AbortSignal): Promise<Outcome> {
    const ask = async (): Promise<Outcome> => {
      if (this.#stalled.has(name)) return 'failed'
      try {
        await this.#parts.network.call(peer, requestRepair, request, { signal })
        return 'done'
      } catch (error) {
        throwIfAborted(signal)
        if (hasCode(error, 'TIMEOUT')) this.#stalled.add(name)
        return hasCode(error, 'UNAUTHORIZED') ? 'refused' : 'failed'
      }
    }
    return this.#turns.run(ask, signal)
  }
}
