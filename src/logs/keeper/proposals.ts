import { decodeExactly } from '../../base/codec.ts'
import { sum } from '../../base/lists.ts'
import { Scope, sleep } from '../../base/signals.ts'
import type { Values } from '../../consensus/replica.ts'
import { Proposed } from '../../generated/log.ts'
import { parseBlock } from '../chain/blocks.ts'
import type { Stage } from '../chain/headers.ts'
import { MAX_BATCH_TRANSACTIONS } from '../limits.ts'
import { SIGNATURE_BYTES } from '../records/transactions.ts'
import { judgeProposal } from './judging.ts'
import type { Parts } from './parts.ts'
import { makeProposal, type Occasion } from './proposing.ts'

/** A batch that is not full stays open for so long after its first bundle came. */
const BATCH_WAIT_MS = 2
const RETRY_MS = 100

/** Makes and judges the blocks proposed at one height. */
export class Proposals implements Values {
  readonly stage: Stage
  readonly #parts: Parts
  readonly #onReady: () => void
  #making: { round: number; closing: boolean; scope: Scope; value?: Uint8Array } | undefined

  constructor(parts: Parts, stage: Stage, onReady: () => void) {
    this.stage = stage
    this.#parts = parts
    this.#onReady = onReady
  }

  /** Once its epoch is over, a committee makes only its closing block. */
  get closing(): boolean {
    return this.#parts.source.context.ledger.epoch.number > this.stage.election.voters.epoch
  }

  idOf(value: Uint8Array): Uint8Array | undefined {
    try {
      const proposed = decodeExactly(Proposed, value, 'block')
      // The id leaves out the receipts, so nothing else keeps them from making the value too large to send.
      return proposed.receipts.every(({ signature }) => signature.length === SIGNATURE_BYTES)
        ? parseBlock(proposed).id
        : undefined
    } catch {
      return undefined
    }
  }

  create(round: number): Uint8Array | undefined {
    const { closing } = this
    if (this.#making?.round === round && this.#making.closing === closing) return this.#making.value
    this.cancel()
    if (round === 0 && !closing && this.#parts.mempool.ready().length === 0) return undefined
    const { tasks } = this.#parts.source.context
    const making = { round, closing, scope: new Scope([tasks.signal]) }
    this.#making = making
    tasks.spawn('making a block', async () => {
      const { signal } = making.scope
      try {
        Object.assign(making, { value: await this.#make({ ...this.stage, round, closing }, signal) })
      } catch (error) {
        await sleep(RETRY_MS, signal)
        this.cancel()
        throw error
      } finally {
        if (this.#making === making || this.#making === undefined) this.#onReady()
      }
    })
    return undefined
  }

  accepts(value: Uint8Array, round: number): boolean {
    try {
      judgeProposal(this.#parts, { ...this.stage, round, closing: this.closing }, Proposed.decode(value))
      return true
    } catch (error) {
      this.#parts.source.context.log.info({ err: error }, `voting against a log's block in round ${round}`)
      return false
    }
  }

  cancel(): void {
    this.#making?.scope.close()
    this.#making = undefined
  }

  async #make(occasion: Occasion, signal: AbortSignal): Promise<Uint8Array> {
    const { mempool } = this.#parts
    const ready = mempool.ready()
    const count = sum(ready.map(({ item }) => item.count))
    const isFull = count === MAX_BATCH_TRANSACTIONS || ready.length < mempool.bundles.size
    const openMs = (ready[0]?.arrivedAt ?? 0) + BATCH_WAIT_MS - performance.now()
    if (!isFull && openMs > 0) await sleep(openMs, signal)
    return makeProposal(this.#parts, occasion, signal)
  }
}
