import { fromBase64Url, toHex } from '../../base/bytes.ts'
import { ensure, hasCode, HoldfastError, present } from '../../base/errors.ts'
import { forEachAhead } from '../../base/pipeline.ts'
import { retrying } from '../../base/retry.ts'
import { abortable } from '../../base/signals.ts'
import { rootOf } from '../../coding/metadata.ts'
import { isTrueSymbol } from '../../coding/slivers.ts'
import type { ConfirmRequest, Signature, SymbolAnswer } from '../../generated/blobs.ts'
import { Phase } from '../../generated/ledger-state.ts'
import { ensureEpoch } from '../../ledger/rules/committee.ts'
import type { Exchange } from '../../net/method.ts'
import type { Holder } from '../holders.ts'
import { CONFIRMATION, confirmation, isChallenged } from '../ledger/challenges.ts'
import { blobs } from '../ledger/records.ts'
import { type BlobRef, isTrueOpening, pairOf } from '../metadata.ts'
import { proveSymbols } from '../protocol.ts'
import type { KeeperParts } from './parts.ts'
import { SymbolFetcher } from './symbols.ts'

interface Round {
  epoch: number
  challenged: Promise<BlobRef[]>
  /** By prover. */
  audits: Map<string, Promise<void>>
}

const SYMBOLS_AT_ONCE = 64

/** Checks that other members still have their primary slivers, and signs for those that do. */
export class Auditor {
  readonly #parts: KeeperParts
  readonly #fetcher: SymbolFetcher
  #round: Round | undefined

  constructor(parts: KeeperParts) {
    this.#parts = parts
    this.#fetcher = new SymbolFetcher(parts, proveSymbols)
  }

  /** An audit may outlast the request that began it; the prover then asks again. */
  async confirm({ epoch, height }: ConfirmRequest, { peer, signal }: Exchange): Promise<Signature> {
    const { ledger, signer, embargo } = this.#parts
    await ledger.reach(height, peer, signal)
    ensure(
      ensureEpoch(ledger.state, epoch).phase === Phase.CHALLENGE,
      'WRONG_EPOCH',
      'No challenge is under way',
    )
    for (const member of [peer, signer.publicKey]) ledger.committee.seatOf(member)
    if (this.#round?.epoch !== epoch)
      this.#round = { epoch, challenged: this.#listChallenged(), audits: new Map() }
    const { audits, challenged } = this.#round
    let audit = audits.get(toHex(peer))
    if (audit === undefined) {
      audit = this.#audit(peer, challenged)
      audits.set(toHex(peer), audit)
      // Only a verdict stands.
      audit.catch((error: unknown) => hasCode(error, 'UNAUTHORIZED') || audits.delete(toHex(peer)))
    }
    await abortable(audit, signal)
    ensure(embargo.inForce, 'WRONG_EPOCH', 'The challenge has run out of time')
    return { signature: signer.sign(CONFIRMATION, confirmation(epoch, peer)) }
  }

  async #listChallenged(): Promise<BlobRef[]> {
    const { ledger } = this.#parts
    const challenged: [string, BlobRef][] = []
    for await (const [id, { size }] of ledger.scan(blobs)) {
      const blobId = present(fromBase64Url(id))
      if (isChallenged(ledger.state, ledger.genesis, blobId))
        challenged.push([id, { blobId, size, shards: ledger.genesis.shards }])
    }
    // In one order everywhere, so that a prover extends each sliver once for all who ask.
    return challenged.sort(([a], [b]) => (a < b ? -1 : 1)).map(([, blob]) => blob)
  }

  async #audit(prover: Uint8Array, challenged: Promise<BlobRef[]>): Promise<void> {
    const { ledger, signer, tasks } = this.#parts
    const { committee } = ledger
    const member = committee.seatOf(prover)
    async function* crossings(): AsyncGenerator<{ blob: BlobRef; holder: Holder; target: number }> {
      for (const blob of await challenged) {
        for (const shard of committee.shardsOf(prover)) {
          for (const target of committee.shardsOf(signer.publicKey))
            yield { blob, holder: { peer: prover, shard }, target }
        }
      }
    }
    // Once others have confirmed the prover, both lines have better uses.
    const untilPassed = async (signal: AbortSignal): Promise<never> => {
      await ledger.updates.until(() => ledger.epoch.passed.includes(member), signal)
      throw new HoldfastError('WRONG_EPOCH', 'The member has passed already')
    }
    await ledger.duringPhase(tasks.signal, (inPhase) =>
      Promise.race([
        untilPassed(inPhase),
        forEachAhead(
          crossings(),
          SYMBOLS_AT_ONCE,
          ({ blob, holder, target }, signal) => this.#check(blob, holder, target, signal),
          inPhase,
        ),
      ]),
    )
    ensureEpoch(ledger.state, committee.epoch)
  }

  async #check(blob: BlobRef, holder: Holder, target: number, signal: AbortSignal): Promise<void> {
    const { ledger } = this.#parts
    const fetch = (): Promise<SymbolAnswer> => this.#fetcher.fetch(blob, holder, 'primary', target, signal)
    // A lost connection is no verdict, and no reason to begin again. The phase's own deadline ends this.
    const answer = await retrying(['UNAVAILABLE', 'TIMEOUT', 'BUSY'], Infinity, signal, fetch).catch(
      (error: unknown) => {
        if (hasCode(error, 'ABORTED')) throw error
        return undefined
      },
    )
    const shown =
      answer?.opening !== undefined &&
      isTrueOpening(blob, holder.shard, answer.opening) &&
      isTrueSymbol(blob, 'primary', rootOf(answer.opening.hashes, 'primary'), pairOf(blob, target), answer)
    if (shown) return
    // The blob may have been deleted since the list was made.
    await ledger.refresh(signal)
    if (!isChallenged(ledger.state, ledger.genesis, blob.blobId)) return
    throw new HoldfastError(
      'UNAUTHORIZED',
      `The member did not show its shard ${holder.shard} of a challenged blob`,
    )
  }
}
