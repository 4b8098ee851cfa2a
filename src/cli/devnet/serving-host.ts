import { type Launch, LocalHost } from '../../devnet/host.ts'
import type { Layout } from '../../devnet/layout.ts'
import type { Gateway } from '../../gateway/gateway.ts'
import type { ApiFlags } from '../api-flags.ts'
import { stderrLogger } from '../logger.ts'
import { serveApi } from '../serve.ts'

const PEERS_WITH_API = 32

/** A host whose first peers serve HTTP: peer 0 as the flags say, and the others on free ports of loopback. */
export class ServingHost extends LocalHost {
  readonly #flags: ApiFlags
  readonly #gateways = new Map<number, Gateway>()

  constructor(layout: Layout, flags: ApiFlags) {
    super(layout, stderrLogger('warn'))
    this.#flags = flags
  }

  override async startPeer(index: number, launch: Launch): Promise<string[]> {
    const addresses = await super.startPeer(index, launch)
    const flags = index === 0 ? this.#flags : { apiPort: 0, openPublisher: this.#flags.openPublisher }
    if (index < PEERS_WITH_API && !this.#gateways.has(index))
      this.#gateways.set(index, await serveApi(this.at(index).running, flags))
    return addresses
  }

  override async stopPeer(index: number): Promise<void> {
    const gateway = this.#gateways.get(index)
    this.#gateways.delete(index)
    await gateway?.stop()
    await super.stopPeer(index)
  }
}
