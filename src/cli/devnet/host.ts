import { multiaddr } from '@multiformats/multiaddr'
import { present } from '../../base/errors.ts'
import { Inhabitant } from '../../devnet/inhabitant.ts'
import type { Layout } from '../../devnet/layout.ts'
import type { Endpoint } from '../../gateway/endpoint.ts'
import type { Gateway } from '../../gateway/gateway.ts'
import type { ApiFlags } from '../api-flags.ts'
import { stderrLogger } from '../logger.ts'
import { serveApi } from '../serve.ts'

export interface StartOrder {
  index: number
  /** The addresses of peers that run already. */
  contacts: string[]
  /** Without them, the peer serves no HTTP. */
  apiFlags?: ApiFlags
}

export interface Started {
  addresses: string[]
  pid: number
  endpoint?: Endpoint
}

/** A process that runs some of a devnet's peers. It only starts and stops them. */
export interface Host {
  start(order: StartOrder): Promise<Started>
  /** Resolves once its peers are registered on the ledger. */
  ready(): Promise<void>
  stop(): Promise<void>
}

export class LocalHost implements Host {
  readonly #layout: Layout
  readonly #logger = stderrLogger('warn')
  readonly #inhabitants: Inhabitant[] = []
  readonly #gateways: Gateway[] = []

  constructor(layout: Layout) {
    this.#layout = layout
  }

  async start({ index, contacts, apiFlags }: StartOrder): Promise<Started> {
    const inhabitant = new Inhabitant(this.#layout, index, this.#logger)
    this.#inhabitants.push(inhabitant)
    await inhabitant.start(contacts.map((address) => multiaddr(address)))
    const { running } = inhabitant
    const started = { addresses: running.network.node.getMultiaddrs().map(String), pid: process.pid }
    if (apiFlags === undefined) return started
    this.#gateways.push(await serveApi(running, apiFlags))
    const { api, token, pid } = present(this.#gateways.at(-1))
    return { ...started, endpoint: { api, token, pid } }
  }

  async ready(): Promise<void> {
    await Promise.all(this.#inhabitants.map((inhabitant) => inhabitant.registered()))
  }

  async stop(): Promise<void> {
    await Promise.all(this.#gateways.map((gateway) => gateway.stop()))
    await Promise.all(this.#inhabitants.map((inhabitant) => inhabitant.stop()))
  }
}
