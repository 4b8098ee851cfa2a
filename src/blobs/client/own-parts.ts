import { fromBase64Url, NO_BYTES, toBase64Url } from '../../base/bytes.ts'
import { present } from '../../base/errors.ts'
import { encodedLength } from '../../coding/geometry.ts'
import { FileRecord } from '../../generated/blobs-state.ts'
import type { ServiceContext } from '../../ledger/service.ts'
import { earliestEnd, type OwnPart, type OwnParts, submitTogether } from '../../upload/parts.ts'
import { deleteFile, publishFile } from '../ledger/owning.ts'
import { blobs, holdings, isKept, ownedKey } from '../ledger/records.ts'

/** Finds out which blobs another service needs, though no file names them. */
export type OtherUses = () => Promise<(blob: OwnPart) => boolean>

/** This peer's holdings, by blob id. */
export class OwnBlobs implements OwnParts {
  readonly #context: ServiceContext
  readonly #otherUses: OtherUses | undefined

  constructor(context: ServiceContext, otherUses?: OtherUses) {
    this.#context = context
    this.#otherUses = otherUses
  }

  get(key: string): OwnPart | undefined {
    const { ledger, signer } = this.#context
    const holding = holdings.live(ledger.state, ownedKey(signer.publicKey, key))
    if (holding === undefined) return undefined
    const size = blobs.get(ledger.state, key)?.size ?? 0
    const storedBytes = encodedLength({ shards: ledger.genesis.shards, size })
    const isUsed = holding.files.length > 0 || holding.pinned
    return { key, size, storedBytes, endEpoch: holding.endEpoch, isUsed }
  }

  async *all(): AsyncGenerator<OwnPart> {
    const { ledger, signer } = this.#context
    const prefix = ownedKey(signer.publicKey, '')
    // Read first: a use that begins later would otherwise be missed.
    const parts: OwnPart[] = []
    for await (const [key] of ledger.scan(holdings, prefix)) {
      const part = this.get(key.slice(prefix.length))
      if (part !== undefined) parts.push(part)
    }
    const hasOtherUse = await this.#otherUses?.()
    for (const part of parts) yield { ...part, isUsed: part.isUsed || hasOtherUse?.(part) === true }
  }

  /**
   * The ledger ends a holding only with a file, so one is published and deleted at once, for free. It takes
   * no blob that is not certified, but members drop those by themselves.
   */
  async release(parts: readonly OwnPart[]): Promise<void> {
    const { ledger } = this.#context
    const certified = parts.filter(({ key }) => isKept(ledger.state, blobs.get(ledger.state, key)))
    const blobIds = certified.map(({ key }) => present(fromBase64Url(key)))
    const root = blobIds.at(-1)
    if (root === undefined) return
    const record = { ...FileRecord.decode(NO_BYTES), endEpoch: earliestEnd(certified) }
    const step = { file: toBase64Url(root), blobIds, record, last: true }
    await submitTogether(
      () => ledger.submit(publishFile, step),
      () => ledger.submit(deleteFile, step),
    )
  }
}
