import { equalBytes } from '../base/bytes.ts'
import { decode } from '../base/codec.ts'
import { ensure, hasCode } from '../base/errors.ts'
import { Limiter } from '../base/limiter.ts'
import { sum } from '../base/lists.ts'
import { Scope } from '../base/signals.ts'
import { CommitteeRecord } from '../generated/ledger-state.ts'
import { Handover } from '../generated/ledger.ts'
import type { Method } from '../net/method.ts'
import { committeeHashOf, ensureFinal } from './chain/blocks.ts'
import { StateSum } from './chain/state-sum.ts'
import type { Parts } from './parts.ts'
import { BATCH_BYTES, getHandovers, getStatePage, getTip, MAX_PAGE_ENTRIES } from './protocol.ts'
import { Committee } from './rules/committee.ts'

/** Makes one call of a download, whose peer may be found slow once `patienceMs` have passed. */
export type Fetch = <Request, Response>(
  peer: Uint8Array,
  method: Method<Request, Response>,
  request: Request,
  options: { patienceMs: number; signal: AbortSignal },
) => Promise<Response>

/** A checkpoint, as far as it has come. Each peer cuts its own pages, so only the same one can go on with it. */
interface Load {
  peer: Uint8Array
  height: number
  firstEpoch: number
  handovers: Handover[]
  sum: StateSum
  pages: number
  /** Attempts since the last page came. */
  attempts: number
}

const MAX_ATTEMPTS = 2
const PATIENCE_MS = 2000
const MAX_WAITING = 16

/** Jumps to other peers' checkpoints, trusting only the committee that this peer already knows. */
export class CheckpointLoader {
  readonly #parts: Parts
  readonly #turns = new Limiter(1, MAX_WAITING)
  #running: Scope | undefined
  #unfinished: Load | undefined
  /** Each doubles the patience, so that a load ends even if every peer is slow. */
  #restarts = 0

  constructor(parts: Parts) {
    this.#parts = parts
  }

  /**
   * Does nothing unless `peer`'s checkpoint is ahead. A load that was interrupted goes on first, and is given up
   * only if its peer sends no page while `peer` answers.
   */
  async load(peer: Uint8Array, fetch: Fetch, signal: AbortSignal): Promise<void> {
    const { chain } = this.#parts
    for (;;) {
      const tip = await fetch(peer, getTip, null, { patienceMs: PATIENCE_MS, signal })
      const height = tip.checkpointHeight
      if (height <= chain.height) return
      this.#running?.close()
      const scope = (this.#running = new Scope([signal]))
      let load: Load | undefined
      try {
        await this.#turns.run(async () => {
          if (height <= chain.height) return
          load = this.#resume() ?? (await this.#begin(peer, height, fetch, scope.signal))
          await this.#finish(load, fetch, scope.signal)
        }, scope.signal)
        return
      } catch (error) {
        if (scope.signal.aborted || equalBytes(load?.peer ?? peer, peer)) throw error
      } finally {
        scope.close()
      }
    }
  }

  #resume(): Load | undefined {
    const load = this.#unfinished
    const isWorthIt = load && load.height > this.#parts.chain.height && load.attempts < MAX_ATTEMPTS
    return isWorthIt ? load : undefined
  }

  async #begin(peer: Uint8Array, height: number, fetch: Fetch, signal: AbortSignal): Promise<Load> {
    const { committee } = this.#parts.chain
    const handovers = await this.#fetchHandovers(peer, committee, height, fetch, signal)
    this.#restarts = this.#unfinished ? this.#restarts + 1 : 0
    const firstEpoch = committee.epoch
    this.#unfinished = { peer, height, firstEpoch, handovers, sum: new StateSum(), pages: 0, attempts: 0 }
    return this.#unfinished
  }

  async #finish(load: Load, fetch: Fetch, signal: AbortSignal): Promise<void> {
    const options = { patienceMs: PATIENCE_MS * 2 ** Math.min(this.#restarts, 8), signal }
    async function* pages(): AsyncGenerator<Map<string, Uint8Array>> {
      for (;;) {
        const request = { height: load.height, page: load.pages }
        const { entries } = await fetch(load.peer, getStatePage, request, options)
        yield new Map(entries.map(({ key, value }) => [key, value]))
        load.pages++
        load.attempts = 0
        const bytes = sum(entries.map(({ key, value }) => key.length + value.length))
        // Only the last page is short, so a peer cannot drag a load out with crumbs.
        if (entries.length < MAX_PAGE_ENTRIES && bytes < BATCH_BYTES) return
      }
    }
    try {
      load.attempts++
      await this.#parts.chain.load(load.firstEpoch, load.handovers, pages(), load.sum)
      this.#unfinished = undefined
    } catch (error) {
      if (!hasCode(error, 'UNAVAILABLE', 'TIMEOUT', 'BUSY', 'ABORTED')) this.#unfinished = undefined
      throw error
    }
  }

  /** Each committee vouches for the next, up to the epoch that ended at `height`. */
  async #fetchHandovers(
    peer: Uint8Array,
    trusted: Committee,
    height: number,
    fetch: Fetch,
    signal: AbortSignal,
  ): Promise<Handover[]> {
    const handovers: Handover[] = []
    let committee = trusted
    for (;;) {
      const request = { from: committee.epoch }
      const { items } = await fetch(peer, getHandovers, request, { patienceMs: PATIENCE_MS, signal })
      ensure(items.length > 0, 'INVALID_INPUT', `No epoch ended at height ${height}`)
      for (const bytes of items) {
        const handover = decode(Handover, bytes, 'handover')
        const header = ensureFinal(this.#parts.signer, committee, handover)
        const named = equalBytes(header.nextCommitteeHash, committeeHashOf(handover.nextCommittee))
        ensure(named, 'UNAUTHORIZED', `Epoch ${committee.epoch} did not hand over to that committee`)
        handovers.push(handover)
        if (header.height === height) return handovers
        committee = new Committee(CommitteeRecord.decode(handover.nextCommittee))
      }
    }
  }
}
