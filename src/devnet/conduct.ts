import { HoldfastError } from '../base/errors.ts'
import { sleep } from '../base/signals.ts'
import type { Interceptor, Middleware } from '../net/method.ts'
import type { Runtime } from '../peer/runtime.ts'
import { FAULT_TABLES } from './faults/all.ts'
import type { Fault, Misbehaviour } from './faults/fault.ts'

/** A notice has no deadline of its own, so this has one. */
const neverAnswer: Middleware = async ({ timeoutMs }, _request, { signal }) => {
  await sleep(timeoutMs, signal)
  throw new HoldfastError('TIMEOUT', 'The peer is silent')
}

/** How one devnet peer behaves on the network. The peer inside stays honest and knows nothing of it. */
export class Conduct implements Interceptor {
  behaviour: Misbehaviour = 'honest'
  /** Added by a test, on top of the named behaviour. */
  extra: Fault = {}
  allowsPeer: (peer: Uint8Array) => boolean = () => true
  #faults: Fault[] = []

  readonly incoming: Middleware = (...call) => this.#through('incoming')(...call)
  readonly outgoing: Middleware = (...call) => this.#through('outgoing')(...call)

  allowsGossip(): boolean {
    return this.behaviour !== 'silent'
  }

  /** Without a running peer, it takes effect when this is called again with one. */
  async adopt(behaviour: Misbehaviour, runtime: Runtime | undefined): Promise<void> {
    this.behaviour = behaviour
    const faults: Fault[] =
      behaviour === 'silent' ? [{ incoming: [neverAnswer], outgoing: [neverAnswer] }] : []
    for (const table of FAULT_TABLES)
      if (runtime !== undefined) faults.push((await table[behaviour]?.(runtime)) ?? {})
    this.#faults = faults
  }

  #through(direction: keyof Fault): Middleware {
    const layers = [...this.#faults, this.extra].flatMap((fault) => fault[direction] ?? [])
    return (method, request, exchange, last) =>
      layers.reduceRight((next, layer) => (passed) => layer(method, passed, exchange, next), last)(request)
  }
}
