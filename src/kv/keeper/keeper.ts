import type { Keeper, ServiceContext, Settling } from '../../ledger/service.ts'
import { Seats } from './seats.ts'
import { serveSeats } from './server.ts'
import { Upkeep } from './upkeep.ts'

/** The key-value service as a storage peer runs it. It serves its seats whether or not it is still a member. */
export class KvKeeper implements Keeper {
  readonly #context: ServiceContext
  readonly #seats: Seats
  readonly #upkeep: Upkeep

  constructor(context: ServiceContext) {
    this.#context = context
    this.#seats = new Seats(context)
    this.#upkeep = new Upkeep(context, this.#seats)
  }

  async start(): Promise<void> {
    await serveSeats(this.#context, this.#seats, this.#upkeep)
    this.#upkeep.start()
  }

  settle(signal: AbortSignal): Promise<Settling> {
    return this.#upkeep.settle(signal)
  }
}
