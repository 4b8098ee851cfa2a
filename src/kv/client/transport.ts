import { toHex } from '../../base/bytes.ts'
import { Limiter } from '../../base/limiter.ts'
import { retrying } from '../../base/retry.ts'
import type { ServiceContext } from '../../ledger/service.ts'
import { type AnyMethod, type Method, weightOf, WINDOW } from '../../net/method.ts'
import { complete, store, storeLarge } from '../protocol.ts'

const BUSY_TRIES = 6
/** These go on after their round has its quorum, or the slowest servers would miss every write. */
const LINGERING: readonly AnyMethod[] = [store, storeLarge, complete]
/** A server that has stopped answering gets no more than this weight of them. */
const MAX_LINGERING_WEIGHT = WINDOW / 2
const MOVES_AT_ONCE = 4

/** One peer's requests to the servers of all its buckets. */
export class Transport {
  /** An epoch's end can make every bucket due at once, and each move holds several values in memory. */
  readonly moves = new Limiter(MOVES_AT_ONCE, 65_536)
  readonly #context: ServiceContext
  readonly #lingering = new Map<string, number>()

  constructor(context: ServiceContext) {
    this.#context = context
  }

  async call<Request extends object, Response>(
    server: Uint8Array,
    method: Method<Request, Response>,
    request: Request,
    operation: AbortSignal,
  ): Promise<Response> {
    const send = (signal?: AbortSignal): Promise<Response> =>
      retrying(['BUSY'], BUSY_TRIES, operation, () =>
        this.#context.network.call(server, method, request, { signal }),
      )
    if (!LINGERING.includes(method) || operation.aborted) return send(operation)

    const name = toHex(server)
    const weight = weightOf(method, 'fragment' in request ? (request.fragment as Uint8Array).length : 0)
    if ((this.#lingering.get(name) ?? 0) + weight > MAX_LINGERING_WEIGHT) return send(operation)
    this.#count(name, weight)
    return send().finally(() => this.#count(name, -weight))
  }

  #count(name: string, weight: number): void {
    const total = (this.#lingering.get(name) ?? 0) + weight
    if (total === 0) this.#lingering.delete(name)
    else this.#lingering.set(name, total)
  }
}
