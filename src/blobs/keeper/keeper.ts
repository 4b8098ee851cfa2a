import { forEachAhead } from '../../base/pipeline.ts'
import type { Keeper, ServiceContext, Settling } from '../../ledger/service.ts'
import { BlobReader } from '../client/reader.ts'
import { startChallenges } from './challenge.ts'
import { Embargo } from './embargo.ts'
import { serveRecovery } from './helping.ts'
import type { KeeperParts } from './parts.ts'
import { scrubBlob, scrubForEver } from './scrub.ts'
import { serveSlivers } from './server.ts'
import { SliverStore } from './slivers.ts'
import { SymbolServer } from './symbols.ts'
import { Upkeep } from './upkeep.ts'

const SCRUBBED_AT_ONCE = 4

/** The blob service as a storage peer runs it. It has work only while it holds shards, or hands them on. */
export class BlobKeeper implements Keeper {
  readonly #parts: KeeperParts
  readonly #upkeep: Upkeep

  constructor(context: ServiceContext) {
    this.#parts = {
      ...context,
      slivers: new SliverStore(context.pieces),
      embargo: new Embargo(context.ledger),
    }
    this.#upkeep = new Upkeep(this.#parts)
  }

  get warnings(): string[] {
    const { length } = this.#upkeep.unrecoverable
    const advice = 'unless they come back, those files must be put again; `holdfast status ID` tells of each'
    return length === 0
      ? []
      : [`This member lacks its pieces of ${length} blob(s), and too few others have theirs; ${advice}`]
  }

  async start(): Promise<void> {
    const parts = this.#parts
    const symbols = new SymbolServer(parts)
    await serveSlivers(parts)
    await serveRecovery(parts, symbols, (shard) => this.#upkeep.noteTransfer(shard))
    await startChallenges(parts, symbols, new BlobReader(parts))
    this.#upkeep.start()
    parts.tasks.every(0, 'scrubbing blobs', (signal) => scrubForEver(parts, signal))
  }

  async settle(signal: AbortSignal): Promise<Settling> {
    const parts = this.#parts
    await forEachAhead(
      parts.slivers.blobIds(),
      SCRUBBED_AT_ONCE,
      (blobId) => scrubBlob(parts, blobId),
      signal,
    )
    return this.#upkeep.settle(signal)
  }
}
