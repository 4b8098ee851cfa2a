import { Changes } from '../../base/changes.ts'
import { decodeExactly } from '../../base/codec.ts'
import { sum } from '../../base/lists.ts'
import { Scope, sleep } from '../../base/signals.ts'
import type { Values } from '../../consensus/replica.ts'
import { Proposed } from '../../generated/log.ts'
import { parseBlock } from '../chain/blocks.ts'
import type { Stage } from '../chain/headers.ts'
import { MAX_BATCH_TRANSACTIONS } from '../limits.ts'
import { patiently, patientNow } from '../patience.ts'
import { SIGNATURE_BYTES } from '../records/transactions.ts'
import { judgeProposal } from './judging.ts'
import type { Parts } from './parts.ts'
import { makeProposal, type Occasion } from './proposing.ts'

/** A batch that is not full stays open for so long after its first bundle came. */
const BATCH_WAIT_MS = 2
/**
 * It also stays open after the last block, for so long a transaction of that block. The producers that
 * waited for it are about to send more, and a block costs as much as some hundreds of transactions.
 */
const LINGER_MS = 0.06
const RETRY_MS = 100

/** Makes and judges the blocks proposed at one height. */
export class Proposals implements Values {
  readonly stage: Stage
  readonly #parts: Parts
  readonly #onReady: () => void
  readonly #arrivals = new Changes()
  readonly #openedAt = patientNow()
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
    this.#arrivals.announce()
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
    const isFull = (): boolean => {
      const ready = mempool.ready()
      const count = sum(ready.map(({ item }) => item.count))
      return count === MAX_BATCH_TRANSACTIONS || ready.length < mempool.bundles.size
    }
    const openMs = Math.max(
      (mempool.ready()[0]?.arrivedAt ?? 0) + BATCH_WAIT_MS - performance.now(),
      this.#openedAt + LINGER_MS * (this.stage.tip?.header.count ?? 0) - patientNow(),
    )
    if (openMs > 0 && occasion.round === 0 && !occasion.closing)
      await patiently(openMs, signal, (open) => this.#arrivals.until(isFull, open))
    return makeProposal(this.#parts, occasion, signal)
  }
}
