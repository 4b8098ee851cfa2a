import { ensure } from '../../base/errors.ts'
import type { Phase } from '../../generated/ledger-state.ts'
import type { Ledger } from '../../ledger/ledger.ts'
import { CHALLENGE_DEADLINE_FACTOR } from '../../ledger/membership.ts'
import { isEnding } from '../../ledger/rules/epochs.ts'
import { isChallenged } from '../ledger/challenges.ts'

/**
 * Withholds the blobs under challenge, so that a member cannot fetch what it should have kept. It
 * follows the ledger, and so is in force before this member acknowledges the challenge's start. If the
 * chain halts it lapses by itself, because reads must never depend on new blocks.
 */
export class Embargo {
  readonly #ledger: Ledger
  #since: { epoch: number; phase: Phase; ms: number } | undefined

  constructor(ledger: Ledger) {
    this.#ledger = ledger
    ledger.updates.listen(() => this.#notePhase())
    this.#notePhase()
  }

  /** Once it has lapsed, this member can no longer vouch for anyone. */
  get inForce(): boolean {
    const deadlineMs = CHALLENGE_DEADLINE_FACTOR * this.#ledger.genesis.challengeMs
    return this.#since !== undefined && performance.now() - this.#since.ms < deadlineMs
  }

  ensureFree(blobId: Uint8Array): void {
    const withheld = this.inForce && isChallenged(this.#ledger.state, this.#ledger.genesis, blobId)
    ensure(!withheld, 'BUSY', 'The blob is withheld until the storage challenge ends')
  }

  #notePhase(): void {
    const { number: epoch, phase } = this.#ledger.epoch
    if (!isEnding(this.#ledger.epoch)) this.#since = undefined
    else if (this.#since?.epoch !== epoch || this.#since.phase !== phase)
      this.#since = { epoch, phase, ms: performance.now() }
  }
}
