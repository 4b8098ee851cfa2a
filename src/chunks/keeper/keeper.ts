import { onAbort } from '../../base/signals.ts'
import type { Keeper, ServiceContext, Settling } from '../../ledger/service.ts'
import type { Shedder } from '../../ledger/shedding.ts'
import { Atlas } from '../atlas.ts'
import { Inventory } from './inventory.ts'
import type { KeeperParts } from './parts.ts'
import { keepRoundsGoing } from './rounds.ts'
import { serveChunks, serveProofs } from './server.ts'
import { ChunkStore } from './store.ts'
import { Upkeep } from './upkeep.ts'

/** The chunk service as a storage peer runs it. */
export class ChunkKeeper implements Keeper, Shedder {
  readonly service = 'chunks'
  readonly #parts: KeeperParts
  readonly #upkeep: Upkeep

  constructor(context: ServiceContext) {
    const store = new ChunkStore(context.pieces, context.ledger)
    this.#parts = { ...context, atlas: new Atlas(context.ledger), store, inventory: new Inventory(store) }
    this.#upkeep = new Upkeep(this.#parts)
  }

  async start(): Promise<void> {
    const parts = this.#parts
    await serveChunks(parts)
    await serveProofs(parts)
    this.#upkeep.start()
    keepRoundsGoing(parts)
    onAbort(parts.tasks.signal, () => parts.inventory.clear())
  }

  /** For a peer that has left, `failed` counts the pairs that it has yet to hand over. */
  settle(signal: AbortSignal): Promise<Settling> {
    return this.#upkeep.settle(signal)
  }

  shed(signal: AbortSignal): Promise<void> {
    return this.#upkeep.shed(signal)
  }
}
