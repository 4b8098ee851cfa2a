// A finished term gets a checkpoint and a copy as blobs. Only then does its log-chain subnet let go.
import { MiB } from '../../base/bytes.ts'
import { KeyedLock } from '../../base/limiter.ts'
import { range } from '../../base/lists.ts'
import type { FinalBlock } from '../chain/blocks.ts'
import { includesKey } from '../chain/subnets.ts'
import { formatLogId } from '../ids.ts'
import { recordTerm } from '../ledger/checkpoints.ts'
import { patiently } from '../patience.ts'
import { recoverBody } from '../protocol.ts'
import { Copies } from './copies.ts'
import { bodyKey, heightOfKey } from './keys.ts'
import type { Parts } from './parts.ts'

/** Members take turns at a duty that one is enough for, this far apart. */
const TURN_MS = { call: 250, copy: 1000, copyPerMib: 2000 }
const MAX_TURNS = 10

/** A member's duties towards the terms of one log. */
export class Archiver {
  readonly copies: Copies
  readonly #parts: Parts
  readonly #keeping = new KeyedLock()
  /** The first height of the first term that may need work. */
  #next = 1
  #endEpoch = 0

  constructor(parts: Parts) {
    this.copies = new Copies(parts)
    this.#parts = parts
  }

  /** How far down the line this peer is for the duties of the term that `last` ends. */
  turnFor({ header }: FinalBlock): number {
    const { source } = this.#parts
    const voters = source.committeeOf(header.epoch)
    const self = voters.indexOf(source.context.network.self)
    const first = voters.indexOf(header.holders[0] ?? header.log) ?? 0
    const turn = range(MAX_TURNS).findIndex((round) => voters.proposer(first, round) === self)
    return turn < 0 ? MAX_TURNS : turn
  }

  /** Puts the block that ends a term on the ledger, unless another member does so first. */
  async record(last: FinalBlock, signal: AbortSignal): Promise<void> {
    const { source } = this.#parts
    const { ledger } = source.context
    const isRecorded = (): boolean => source.checkpoint(last.header.termStart) !== undefined
    if (await this.#isLeftToUs(last, TURN_MS.call, isRecorded, signal))
      await ledger.submit(recordTerm, last.outline, signal)
  }

  /** Makes sure of a copy of the term that `last` ends. */
  keep(last: FinalBlock, signal: AbortSignal): Promise<void> {
    const { source, chain } = this.#parts
    const { ledger, history } = source.context
    const { termStart, totalBytes } = last.header
    const bytes = totalBytes - (termStart > 1 ? chain.at(termStart - 1).header.totalBytes : 0)
    const turnMs = TURN_MS.copy + (TURN_MS.copyPerMib * bytes) / MiB
    const isKept = (): boolean => (source.checkpoint(termStart)?.copies.length ?? 0) > 0
    const keep = async (): Promise<void> => {
      if (!(await this.#isLeftToUs(last, turnMs, isKept, signal))) return
      const [volumes] = await Promise.all([this.copies.write(last, signal), this.record(last, signal)])
      await ledger.submit(history.keepTerm, await this.copies.haveWitnessed(last, volumes, signal), signal)
    }
    return this.#keeping.run(String(termStart), keep, signal)
  }

  /** Sees to every finished term, and drops their bodies. Resolves to how many went. */
  async letGo(signal: AbortSignal): Promise<number> {
    const { source, chain, bodies } = this.#parts
    const keys = await bodies.held.keys()
    const { isMember } = source
    const { endEpoch } = source.record
    if (endEpoch !== this.#endEpoch) this.#next = 1
    this.#endEpoch = endEpoch
    // A body may have arrived while an earlier pass was under way, or after it.
    const oldest = keys[0] === undefined ? Infinity : heightOfKey(keys[0])
    if (oldest < this.#next) this.#next = chain.at(oldest).header.termStart
    let dropped = 0
    while (this.#next <= chain.height - chain.termIds.length) {
      const first = this.#next
      const last = this.#endOfTerm(first)
      const held = keys.filter((key) => heightOfKey(key) >= first && heightOfKey(key) <= last.header.height)
      if (held.length > 0 || isMember) await this.keep(last, signal)
      if (isMember) await this.#renew(last, endEpoch, signal)
      dropped += await bodies.held.delete(held)
      this.#next = last.header.height + 1
    }
    return dropped
  }

  /** Fetches the bodies of the running term that this holder has lost. Resolves to how many. */
  async repair(signal: AbortSignal): Promise<number> {
    const { source, chain, bodies } = this.#parts
    const { height, termIds } = chain
    let fetched = 0
    for (const block of termIds.map((_, back) => chain.at(height - back))) {
      const key = bodyKey(block.header.height, block.id)
      const isDue = includesKey(block.header.holders, source.context.network.self) || bodies.held.has(key)
      if (!isDue || block.header.count === 0 || (await bodies.held.get(key))) continue
      await bodies.held.put(key, await source.bodyOf(block, signal, recoverBody))
      fetched++
    }
    if (fetched > 0)
      source.context.repairs.announce({ service: 'logs', item: formatLogId(source.id), pieces: fetched })
    return fetched
  }

  /** Finishes an extension that the log's owner broke off. */
  async #renew(last: FinalBlock, endEpoch: number, signal: AbortSignal): Promise<void> {
    const { source } = this.#parts
    const { termStart } = last.header
    const isRenewed = (): boolean => (source.checkpoint(termStart)?.endEpoch ?? 0) >= endEpoch
    if (await this.#isLeftToUs(last, TURN_MS.call, isRenewed, signal))
      await source.context.ledger.submit(
        source.context.history.renewTerm,
        { log: source.id, termStart },
        signal,
      )
  }

  /** Waits for this member's turn, unless the ledger shows before then that the duty is done. */
  async #isLeftToUs(
    last: FinalBlock,
    turnMs: number,
    isDone: () => boolean,
    signal: AbortSignal,
  ): Promise<boolean> {
    const { updates } = this.#parts.source.context.ledger
    if (!isDone()) await patiently(this.turnFor(last) * turnMs, signal, (turn) => updates.until(isDone, turn))
    return !isDone()
  }

  #endOfTerm(first: number): FinalBlock {
    const { source, chain } = this.#parts
    let height = Math.min(source.checkpoint(first)?.lastHeight ?? first, chain.height)
    while (!chain.at(height).header.endsTerm) height++
    return chain.at(height)
  }
}
